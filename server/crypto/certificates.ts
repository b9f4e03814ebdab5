// The seam between the protocol and the two kinds of certificate.

/** Checks certificates and shares. It needs only the cluster file, so an auditor has one too. */
export interface CertificateVerifier {
  verifyShare(replica: number, statement: Uint8Array, share: Uint8Array): boolean;
  /** Whether a quorum of distinct members signed the statement. False for any malformed bytes. */
  verify(statement: Uint8Array, certificate: Uint8Array): boolean;
  /** Who signed a valid certificate, or undefined for a kind that names nobody. */
  signers(certificate: Uint8Array): number[] | undefined;
  /** One signer's share of a valid certificate, if this kind keeps shares apart. */
  shareIn(certificate: Uint8Array, replica: number): Uint8Array | undefined;
}

export interface CertificateScheme extends CertificateVerifier {
  /** This replica's share of a certificate for the statement. */
  share(statement: Uint8Array): Uint8Array;
  /** Joins exactly a quorum of verified shares, keyed by replica. */
  combine(statement: Uint8Array, shares: ReadonlyMap<number, Uint8Array>): Uint8Array;
}
