// The SDK's public types.

import type { Path } from './protocol/commitment.js';
import type { ClusterFile } from './protocol/epochs/epochs.js';
import type { Receipt } from './protocol/receipt.js';

/**
 * An Ed25519 key that lives elsewhere, such as in a wallet or a hardware module.
 *
 * @example
 * const signer: Signer = { publicKey, sign: (digest) => wallet.signBytes(digest) };
 */
export interface Signer {
  /** 32 bytes, or their hex. */
  readonly publicKey: string | Uint8Array;
  /** Signs a command's 32-byte digest. It is called for one command at a time, unless that one was given up. */
  sign(digest: Uint8Array): Uint8Array | Promise<Uint8Array>;
}

export interface CallOptions {
  signal?: AbortSignal;
}

export interface ConnectOptions extends CallOptions {
  /** The cluster file's content (bytes, text or parsed), or the URL of one replica's API. */
  cluster: string | Uint8Array | URL | object;
  /** The id that the cluster must have. Without it, the replica at a URL is trusted to name the members. */
  clusterId?: string;
  /** The id of an epoch that the cluster must have reached. Keys that were retired before it then count for nothing. */
  epochId?: string;
  /** Called with the cluster file whenever it has grown by a link. Save it, and connect with it next time. */
  onEpoch?(cluster: ClusterFile): void;
  /** A 32-byte secret or its hex, a key file's content, or a signer. Without one, a fresh key is made. */
  key?: string | Uint8Array | Signer;
  /** Encrypts each command until its position is final. Default false, unless the cluster requires it. */
  sealed?: boolean;
  /** Pads the requests of each sealed command to at least so many bytes, to hide their size. */
  padTo?: number;
  /** How long connecting, and each request or query, may take. Default 30,000. It may be Infinity. */
  timeoutMs?: number;
  /** Default 512, and never above the cluster's limit. */
  requestsPerCommand?: number;
  /** How long a command that is not full waits for more requests while others are in flight. Default 2. */
  lingerMs?: number;
  /** Default 64. */
  commandsInFlight?: number;
  /** The memory for requests that are not sent yet. Past it, `submit` fails at once. Default 256 MiB. */
  maxQueuedBytes?: number;
  /** How long a subscription waits for a replica that is behind before it moves on. Default 2,000. */
  stallMs?: number;
}

export interface SubscribeOptions extends CallOptions {
  /** The first position. Without it, only new commitments come. */
  from?: number;
}

export interface Answer {
  /** What the application gave. Empty if the cluster only orders. */
  result: Uint8Array;
  /** The application declined, and `result` says why. */
  refused: boolean;
}

/** How a sealed command was opened. */
export interface Sealed {
  /** Unless it is `open`, the command has no requests and no results. */
  verdict: 'open' | 'void' | 'stale';
  /** Hex. Present with `open`. */
  seed?: string;
  /** What the proposer signed in place of the requests. */
  envelope: Uint8Array[];
}

export interface Submitted extends Answer {
  /** The place of the request's command in the order. */
  position: number;
  /** The request's place in that command, from 0. */
  index: number;
  digest: string;
  /** The requests of one command share one receipt. */
  receipt: Receipt;
  /** Present if the command was sealed. */
  sealed?: Sealed;
}

export interface Commitment {
  position: number;
  digest: string;
  proposer: string;
  sequence: number;
  requests: Uint8Array[];
  results: Uint8Array[];
  /** The indexes of the requests that the application refused. */
  refused: number[];
  /** Present if the command was sealed. `requests` and `results` are then those inside the envelope. */
  sealed?: Sealed;
  path: Path;
  /** Agreed time in microseconds since 1970. */
  timestamp: number;
  chain: string;
}

export interface Client {
  /** The cluster file: the first members and terms, and the links to every later epoch that the client has verified. */
  readonly cluster: ClusterFile;
  /** The public key, as hex, under which this client proposes. */
  readonly proposer: string;

  /**
   * Has a request ordered, and resolves on f+1 matching signed replies. Requests commit in the order of the calls.
   *
   * @example
   * const { position, result, receipt } = await client.submit('buy 10 ACME');
   */
  submit(request: string | Uint8Array, options?: CallOptions): Promise<Submitted>;

  /**
   * Resolves when few requests wait to be sent, or on abort. A loop that awaits it goes at the cluster's pace.
   *
   * @example
   * for (const line of lines) await client.ready().then(() => void client.submit(line).catch(report));
   */
  ready(options?: CallOptions): Promise<void>;

  /**
   * Asks the application a read-only question. The answer reflects all that this client has seen commit.
   *
   * @example
   * const { result, refused } = await client.query('best bid');
   */
  query(request: string | Uint8Array, options?: CallOptions): Promise<Answer>;

  /**
   * Follows the verified order, with no gap or repeat. It ends when the signal aborts or the client closes, and
   * throws a SubscribeError when it cannot go on.
   *
   * @example
   * for await (const commitment of client.subscribe({ from: 1 })) console.log(commitment.position);
   */
  subscribe(options?: SubscribeOptions): AsyncIterableIterator<Commitment>;

  /**
   * Ends all connections. Requests that have no answer yet fail with the code `closed`.
   *
   * @example
   * await client.close();
   */
  close(): Promise<void>;
}
