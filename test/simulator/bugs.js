/** Bugs that the seeded runs must catch with no script to guide them: [file, text, replacement]. */
export const BUGS = {
  'voting twice': [
    'server/consensus/hotstuff/safety.ts',
    'return round > this.lastVotedRound && !this.abstaining;',
    'return round >= this.lastVotedRound && !this.abstaining;',
  ],
  'sending before the sync': [
    'server/replica/loop.ts',
    'const syncMs = leaves || effects.mustSync ? this.sync() : undefined;\n    this.send(effects);',
    'this.send(effects);\n const syncMs = leaves || effects.mustSync ? this.sync() : undefined;',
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
  'answering at the pick': [
    'server/execution/executor.ts',
    'picks.isOpening = true;',
    `picks.isOpening = true;
     const hasty = new this.opener.constructor(this.context, this.opener.link, this.opener.store);
     hasty.release(this.sealedAmong(picks.picked.filter((pick) => !picks.released.includes(pick)), pool));
     hasty.advance(false);`,
  ],
  'judging a seed without the boxes': [
    'sdk/protocol/sealing/seal.ts',
    'if (place === unboxedPlace) return true;',
    'return true;',
  ],
  'carrying no order across a cut': ['server/epochs/carry.ts', 'mustRecover ? [[]', 'true ? [[]'],
  'executing past a cut': ['server/execution/executor.ts', ' && !this.isCut; batches++', '; batches++'],
  'skipping recovery after a lost disk': [
    'server/replica/recovery.ts',
    'if (!this.nonce) return;',
    'this.nonce = undefined; return;',
  ],
};
