import type { Logger } from 'pino';
import type { Result } from '../../sdk/protocol/results.js';
import type { PeerLinkStatus } from '../peers/status.js';
import type { ReplicaService } from '../service/service.js';
import type { BodyLimits } from './http/body-limits.js';
import type { Quota } from './http/quota.js';
import type { Metrics } from './metrics.js';
import type { CommitWatcher } from './read/commit-watcher.js';
import type { History } from './read/history.js';
import type { Queues } from './scheduling/queues.js';
import type { RightOfWay } from './scheduling/right-of-way.js';
import type { ApiSettings } from './settings.js';

export interface ApiOptions {
  service: ReplicaService;
  settings: ApiSettings;
  logger: Logger;
  /** Results up to this position were stored before the start, and may be those of a replica that diverged. */
  unconfirmedThrough?: number;
  droppedLogLines?: () => number;
  /** The code that runs now: its hash, unless it is built in, and whether it is other than the terms name. */
  code?: () => { applicationHash?: string; patched: boolean };
  links: () => PeerLinkStatus[];
  /** The current epoch's application. Without one, the replica only orders. */
  runner(): { query(request: Uint8Array): Result } | undefined;
}

/** What the read routes are given. Connections are limited before any route sees them. */
export interface ReadContext {
  history: History;
  settings: ApiSettings;
  logger: Logger;
  /** Call `metrics.refused(code)` for each refusal that is not thrown from an HTTP handler. */
  metrics: Pick<Metrics, 'refused'>;
  /** One limit for every kind of subscription. Its clients are named by `request.ip`. */
  subscriptions: Quota;
  bodies: BodyLimits;
  watcher: CommitWatcher;
  queues: Queues;
}

/** What the routes that need a replica are given. */
export interface ApiContext extends ApiOptions, ReadContext {
  metrics: Metrics;
  rightOfWay: RightOfWay;
}
