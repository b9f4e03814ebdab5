// What HotStuff must not forget in a crash: its safety state, its round and its uncommitted blocks.
import type { Hex } from '../../../sdk/protocol/bytes.js';
import { decode, encode, Writer } from '../../../sdk/protocol/codec.js';
import type { EngineStore } from '../engine.js';
import { type Block, readBlock, writeBlock } from './block.js';
import { type Progress, readProgress, writeProgress } from './messages.js';

export interface SavedState {
  lastVotedRound: number;
  abstainUntilRound: number;
  progress: Progress;
}

const STATE_KEY = 'state';

export class Journal {
  private saved: SavedState | undefined;
  private readonly savedBlocks = new Set<Hex>();

  constructor(private readonly store: EngineStore) {}

  load(replicas: number): { state: SavedState | undefined; blocks: Block[] } {
    const blocks: Block[] = [];
    for (const [key, value] of this.store.entries()) {
      if (key === STATE_KEY) {
        this.saved = decode(value, (reader) => ({
          lastVotedRound: reader.u64(),
          abstainUntilRound: reader.u64(),
          progress: readProgress(reader, replicas),
        }));
      } else {
        blocks.push(decode(value, (reader) => readBlock(reader, replicas)));
        this.savedBlocks.add(key);
      }
    }
    return { state: this.saved, blocks };
  }

  /** Writes what has changed, and nothing when nothing has. */
  save(state: SavedState, blocks: ReadonlyMap<Hex, Block>): void {
    if (this.differs(state)) {
      const writer = new Writer(640).u64(state.lastVotedRound).u64(state.abstainUntilRound);
      this.store.put(STATE_KEY, writeProgress(writer, state.progress).finish());
      this.saved = state;
    }
    for (const id of this.savedBlocks) {
      if (blocks.has(id)) continue;
      this.store.delete(id);
      this.savedBlocks.delete(id);
    }
    for (const [id, block] of blocks) {
      if (this.savedBlocks.has(id)) continue;
      this.store.put(id, encode(block, writeBlock));
      this.savedBlocks.add(id);
    }
  }

  private differs({ lastVotedRound, abstainUntilRound, progress }: SavedState): boolean {
    const { saved } = this;
    if (saved?.lastVotedRound !== lastVotedRound || saved.abstainUntilRound !== abstainUntilRound)
      return true;
    const { qc, tc, commit } = saved.progress;
    return (
      qc.round !== progress.qc.round ||
      tc?.round !== progress.tc?.round ||
      commit?.round !== progress.commit?.round
    );
  }
}
