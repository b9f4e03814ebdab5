// Two other ways to order the same logs, for comparison only.
import type { Hex } from '../../sdk/protocol/bytes.js';
import { quorumSize } from '../../sdk/protocol/cluster.js';
import { ABSENT } from '../ordering/open-command.js';
import { Slots } from '../ordering/slots.js';
import type { AgreedLog, LoggedCommand, RuleOutput } from '../ordering/types.js';

export interface Orderer {
  apply(logs: readonly AgreedLog[]): RuleOutput;
}

/** Gives a baseline the rule's proposer-order stage, so that both are compared like for like. */
function withStage(replicas: number, choose: (logs: readonly AgreedLog[]) => LoggedCommand[]): Orderer {
  const slots = new Slots(replicas, new Map(), []);
  return {
    apply(logs: readonly AgreedLog[]): RuleOutput {
      const output: RuleOutput = { picked: [], released: [] };
      for (const command of choose(logs)) {
        if (!slots.open(command)) continue;
        const pick = { ...command, path: 'forced' as const };
        output.picked.push(pick);
        slots.take(pick, () => {}, output.released);
      }
      return output;
    },
  };
}

/** Ordinary BFT: the order is the log of replica 0, which is faulty if any is. */
export const followLeader = (replicas: number): Orderer =>
  withStage(replicas, (logs) => logs.flatMap(({ author, entries }) => (author === 0 ? entries : [])));

/** Each batch compares every pair of open commands, so the baseline stops ordering past this many. */
export const MAX_GRAPH_COMMANDS = 3000;

interface Vertex {
  command: LoggedCommand;
  ranks: number[];
  /** Rising. */
  stamps: number[];
  wins: number;
}

const medianStamp = ({ stamps }: Vertex): number => stamps[(stamps.length - 1) >> 1] as number;

/** Whether more replicas put x first than y. Ties go by time, since digests would add cycles. */
function beats(x: Vertex, y: Vertex): boolean {
  let lead = 0;
  for (let i = 0; i < x.ranks.length; i++) {
    const ours = x.ranks[i] as number;
    const theirs = y.ranks[i] as number;
    lead += ours < theirs ? 1 : ours > theirs ? -1 : 0;
  }
  lead ||= medianStamp(y) - medianStamp(x);
  return lead === 0 ? x.command.digest < y.command.digest : lead > 0;
}

/** A tournament's components in order: the top k by wins are closed once they beat all the others. */
function components(vertices: readonly Vertex[]): Vertex[][] {
  for (const vertex of vertices) vertex.wins = 0;
  vertices.forEach((x, i) => {
    for (let j = 0; j < i; j++) (beats(x, vertices[j] as Vertex) ? x : (vertices[j] as Vertex)).wins++;
  });
  const ranked = vertices.toSorted((x, y) => y.wins - x.wins);
  const found: Vertex[][] = [];
  let start = 0;
  let wins = 0;
  ranked.forEach((vertex, i) => {
    const top = i + 1;
    wins += vertex.wins;
    if (wins !== (top * (top - 1)) / 2 + top * (ranked.length - top)) return;
    found.push(ranked.slice(start, top));
    start = top;
  });
  return found;
}

/** A path on which each command beats the next, as near to the given order as insertion leaves it. */
function hamiltonianPath(component: readonly Vertex[]): Vertex[] {
  const path: Vertex[] = [];
  for (const vertex of component)
    path.splice(path.findLastIndex((ahead) => beats(ahead, vertex)) + 1, 0, vertex);
  return path;
}

/**
 * In the style of Aequitas and Themis: a majority graph over the open commands, whose strongly
 * connected components leave in order, each once a quorum has logged all of its commands.
 */
export function byComponents(replicas: number): Orderer {
  const open = new Map<Hex, Vertex>();
  const done = new Set<Hex>();
  let clock = 0;
  return withStage(replicas, (logs) => {
    if (logs.length === 0 || open.size > MAX_GRAPH_COMMANDS) return [];
    for (const { author, entries } of logs) {
      for (const command of entries) {
        if (done.has(command.digest)) continue;
        const vertex: Vertex = open.get(command.digest) ?? {
          command,
          ranks: Array(replicas).fill(ABSENT),
          stamps: [],
          wins: 0,
        };
        open.set(command.digest, vertex);
        vertex.ranks[author] = clock++;
        vertex.stamps.push(command.timestamp);
        vertex.stamps.sort((a, b) => a - b);
      }
    }
    if (open.size > MAX_GRAPH_COMMANDS) return [];
    const all = components([...open.values()]);
    const waiting = all.findIndex((component) =>
      component.some(({ stamps }) => stamps.length < quorumSize(replicas)),
    );
    const chosen = (waiting < 0 ? all : all.slice(0, waiting))
      .flatMap(hamiltonianPath)
      .map(({ command }) => command);
    for (const { digest } of chosen) {
      open.delete(digest);
      done.add(digest);
    }
    return chosen;
  });
}
