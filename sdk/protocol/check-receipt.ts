import { fromHex } from './bytes.js';
import { faultsTolerated } from './cluster.js';
import { chainHash, checkpointStatement } from './commitment.js';
import { type Epoch, keyOf, type Verify } from './epochs/epoch.js';
import { VerificationError } from './errors.js';
import { rootFromProof } from './merkle.js';
import type { Receipt } from './receipt.js';

/** `epoch` is that of the receipt's position, since only its members count. */
export function checkReceiptIn(epoch: Epoch, receipt: Receipt, verify: Verify): void {
  const { checkpoint, signatures } = receipt;
  if (receipt.cluster !== epoch.id) {
    throw new VerificationError(`the receipt is of cluster ${receipt.cluster}, not of ${epoch.id}`);
  }
  const chain = chainHash(receipt.previous, receipt);
  const root = rootFromProof(chain, receipt.position - checkpoint.first, checkpoint.count, receipt.proof);
  if (root !== checkpoint.root) {
    throw new VerificationError("the receipt's contents do not lead to the root of its checkpoint");
  }
  if (checkpoint.first <= epoch.after)
    throw new VerificationError(`the receipt's checkpoint starts before epoch ${epoch.epoch}`);
  const needed = faultsTolerated(epoch.replicas.length) + 1;
  if (signatures.length < needed) {
    throw new VerificationError(`the receipt needs ${needed} signatures, and has ${signatures.length}`);
  }
  const statement = checkpointStatement(epoch.id, checkpoint);
  // Every one is checked, not just f+1, so that a receipt cannot name a replica that did not sign.
  signatures.forEach(({ replica, signature }, i) => {
    if (replica <= (signatures[i - 1]?.replica ?? -1)) {
      throw new VerificationError("the receipt's signatures are not of distinct replicas in rising order");
    }
    const key = keyOf(epoch, replica);
    if (key === undefined || !verify(key, statement, fromHex(signature))) {
      throw new VerificationError(`the signature of replica ${replica} does not hold`);
    }
  });
}
