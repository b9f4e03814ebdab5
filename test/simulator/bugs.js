/** Bugs that the seeded runs must catch with no script to guide them: [file, text, replacement]. */
export const BUGS = {
  'voting twice': [
    'server/consensus/hotstuff/safety.ts',
    'return round > this.lastVotedRound && !this.abstaining;',
    'return round >= this.lastVotedRound && !this.abstaining;',
  ],
  'sending before the sync': [
    'server/replica/loop.ts',
    'const syncMs = leaves ? this.sync() : undefined;\n    this.send(effects);',
    'this.send(effects);\n const syncMs = leaves ? this.sync() : undefined;',
  ],
  'committing on a one-chain': [
    'server/consensus/hotstuff/committer.ts',
    'if (!commitsParent(qc)) return;',
    'qc = { ...qc, parent: qc.block, parentRound: qc.round };',
  ],
  'no relay': ['server/mempool/mempool.ts', 'this.intake.relay(candidate);', ''],
  'a quorum too small': [
    'sdk/protocol/cluster.ts',
    'replicas - faultsTolerated(replicas);',
    'replicas - faultsTolerated(replicas) - 1;',
  ],
  'counting one signer twice': [
    'server/crypto/signature-list.ts',
    'replica > (signers[i - 1] ?? -1) && ',
    '',
  ],
  'merging order-batches while catching up': [
    'server/execution/executor.ts',
    'const decision = this.store.consensus.nextDecision(this.height);',
    'const next = this.store.consensus.nextDecision(this.height); const decision = (next && this.store.consensus.nextDecision(next.height)) ?? next;',
  ],
  'skipping recovery after a lost disk': [
    'server/replica/recovery.ts',
    'if (!this.nonce) return;',
    'this.nonce = undefined; return;',
  ],
};
