// Finds the newest epoch, and where its members say that the history ends.
import type { Epochs } from '../../sdk/protocol/epochs/epochs.js';
import { checkLink, type Link } from '../../sdk/protocol/epochs/link.js';
import { verifyNow } from '../../sdk/signatures.js';
import { Stop } from './report.js';
import { type Claim, Lie, type Source, type Sources } from './sources.js';

/** Extends the epochs from addresses that may be no member's. */
export type AskOthers = (epochs: Epochs) => Promise<void>;

const lastOf = ({ receipt: { checkpoint } }: Link): number => checkpoint.first + checkpoint.count - 1;

/** Retired keys could sign a second link, so one that is known already is compared, not skipped. */
function take(link: Link, epochs: Epochs): void {
  const [ended, known] = [epochs.get(link.epoch - 1), epochs.get(link.epoch)];
  if (!ended || !known) epochs.extend(link);
  else if (link.id !== known.epochId || lastOf(link) !== known.after) {
    checkLink(link, ended, verifyNow);
    const both = `to ${known.epochId} after position ${known.after}, and to ${link.id} after position ${lastOf(link)}`;
    throw new Stop({ verdict: 'broken', reason: `epoch ${ended.epoch} has two signed ends: ${both}` });
  }
}

/** Those of the cluster file are compared too, back to its last restart, which no replica serves. */
async function readLinks(source: Source, epochs: Epochs): Promise<void> {
  for (let next = (epochs.lastRestart?.epoch ?? 0) + 1; ; ) {
    const page = await source.links(next);
    if (page.length === 0) return;
    for (const link of page) {
      if (link.epoch !== next) throw new Lie(`served a link to epoch ${link.epoch} in place of ${next}`);
      take(link, epochs);
      next++;
    }
  }
}

/**
 * Returns, by replica, what the newest epoch's members claim. Links are read after claims, so that an honest claim
 * never reaches past a cut that the audit does not know of.
 */
export async function gatherClaims(
  epochs: Epochs,
  sources: Sources,
  askOthers?: AskOthers,
): Promise<Map<number, Claim>> {
  for (let ask = askOthers; ; ask = undefined) {
    const { newest } = epochs;
    const claims = new Map<number, Claim>();
    await sources.each(async (source, replica) => claims.set(replica, await source.claim()));
    await sources.each((source) => readLinks(source, epochs));
    await ask?.(epochs);
    if (epochs.newest === newest) return claims;
  }
}
