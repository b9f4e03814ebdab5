import type { Hex } from '../../sdk/protocol/bytes.js';

export const LINK_PROBLEMS = [
  /** No attempt has ended yet. */
  'connecting',
  'unreachable',
  /** What answers at the peer's address does not hold the peer's key. */
  'wrong-key',
  /** The peer hung up on this replica's key, so its cluster file does not list it. */
  'key-refused',
  'wrong-cluster',
  'incompatible-version',
  /** The link was up, and was closed, fell silent or broke a limit. */
  'dropped',
] as const;

export interface LinkProblem {
  code: (typeof LINK_PROBLEMS)[number];
  detail: string;
}

export interface PeerLinkStatus {
  /** The peer's number in this process. It is the place of a member of the first file. */
  replica: number;
  key: Hex;
  connected: boolean;
  /** What a connected peer's version can do beyond 0.1.0. */
  features?: readonly string[];
  /** Why it is not connected. */
  problem?: LinkProblem;
}
