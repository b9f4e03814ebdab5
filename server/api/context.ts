import type { Logger } from 'pino';
import type { Result } from '../../sdk/protocol/results.js';
import type { SigningKey } from '../crypto/ed25519.js';
import type { PeerLinkStatus } from '../peers/status.js';
import type { ReplicaService } from '../replica/service.js';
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
  /** The replica's own key, which signs its answers to the SDK's queries. */
  key: SigningKey;
  settings: ApiSettings;
  logger: Logger;
  /** Results up to this position were stored before the start, and may be those of a replica that diverged. */
  unconfirmedThrough?: number;
  droppedLogLines?: () => number;
  links: () => PeerLinkStatus[];
  /** The application's read-only query. Without one, the replica only orders. */
  query?: (request: Uint8Array) => Result;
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
