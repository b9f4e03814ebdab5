// Checks the promises of sealing. A coalition of f has f shares of its own, so one share from an honest replica, in
// any message to any peer, completes f+1. That may happen only once the command's position is final.
import assert from 'node:assert/strict';
import { decodeRecord } from '../../sdk/protocol/sealing/record.js';

const SECRET_BYTES = 32;
const startOf = (bytes, at = 0) => (bytes[at] << 16) | (bytes[at + 1] << 8) | bytes[at + 2];

/** Heights start again in each epoch. This counts through them all. */
const heightIn = (epoch, height) => epoch * 1e9 + height;

export class Secrecy {
  /** The shares and seeds of good commands, by their first bytes. */
  secrets = new Map();
  /** By digest, the least height that an honest replica had decided when it showed a secret. */
  shownAtHeight = new Map();
  /** By their first two bytes, whether there is one. Nearly every look ends here. */
  mayStartWith = new Uint8Array(2 ** 16);
  verdicts = new Map();
  searched = new WeakSet();

  /** `verdict` is what it must get in the epoch that it was made in. */
  expect(digest, epoch, verdict, secrets = []) {
    this.verdicts.set(digest, { epoch, verdict });
    for (const secret of secrets) {
      this.secrets.set(startOf(secret), { digest, secret });
      this.mayStartWith[startOf(secret) >> 8] = 1;
    }
  }

  /** It searches the bytes, so that it also finds a secret in a message that should have none. */
  sent(machine, bytes) {
    if (!machine.honest || this.secrets.size === 0 || this.searched.has(bytes)) return;
    this.searched.add(bytes);
    for (let at = 0; at + SECRET_BYTES <= bytes.length; at++) {
      const start = startOf(bytes, at);
      const found = this.mayStartWith[start >> 8] && this.secrets.get(start);
      if (!found || Buffer.compare(found.secret, bytes.subarray(at, at + SECRET_BYTES)) !== 0) continue;
      const height = heightIn(machine.store.epoch, machine.store.consensus.decidedHeight());
      this.shownAtHeight.set(found.digest, Math.min(height, this.shownAtHeight.get(found.digest) ?? height));
    }
  }

  verdictIn(epoch, digest) {
    const made = this.verdicts.get(digest);
    if (!made || made.epoch === epoch) return made?.verdict;
    // The forgery that is stale at once names the next epoch, where its verdict depends on the members.
    return made.verdict === 'stale' && epoch === made.epoch + 1 ? undefined : 'stale';
  }

  /** `order` is the whole history. */
  check(order, epochs) {
    const unaccounted = new Map(this.shownAtHeight);
    // A position is final with the batch that picked it, or the batch that picked the last command before it.
    let finalAtHeight = 0;
    for (const { position, digest, pickedAtHeight, results } of order) {
      const { epoch, sealing } = epochs.at(position);
      finalAtHeight = Math.max(finalAtHeight, heightIn(epoch, pickedAtHeight));
      const verdict = sealing && this.verdictIn(epoch, digest);
      if (verdict === 'stale') assert(!unaccounted.has(digest), `the stale position ${position} was opened`);
      if (verdict)
        assert.equal(decodeRecord(results).verdict, verdict, `the verdict at position ${position} is wrong`);
      if (verdict === 'open')
        assert(unaccounted.has(digest), `position ${position} opened, and no share was seen`);
      const shownAt = unaccounted.get(digest) ?? finalAtHeight;
      assert(
        shownAt >= finalAtHeight,
        `f+1 shares of position ${position} were out at height ${shownAt}, and it was final only at ${finalAtHeight}`,
      );
      unaccounted.delete(digest);
    }
    assert.deepEqual([...unaccounted.keys()], [], 'f+1 shares were out of a command that has no position');
  }
}
