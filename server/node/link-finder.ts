// A replica that slept while its peers changed their keys can link to none of them. It then reads the links from the
// API addresses that it knows, as a client would.
import { fetchLinks } from '../../sdk/fetch-links.js';
import { faultsTolerated } from '../../sdk/protocol/cluster.js';
import { placeOf } from '../../sdk/protocol/epochs/epoch.js';
import type { Link } from '../../sdk/protocol/epochs/link.js';
import type { Mesh } from '../peers/mesh.js';
import type { ReplicaService } from '../service/service.js';

const INTERVAL_MS = 3000;

/** Returns the function that stops it. */
export function findLinks(service: ReplicaService, mesh: Pick<Mesh, 'status'>): () => void {
  const stopped = new AbortController();
  const look = async (): Promise<void> => {
    const { newest } = service.epochs;
    const linked = mesh.status().filter(({ connected, key }) => connected && placeOf(newest, key) >= 0);
    // One of f+1 members is honest, and sends what it knows by itself.
    if (linked.length <= faultsTolerated(newest.replicas.length)) {
      const found = service.epochs.copy();
      await fetchLinks(found, INTERVAL_MS, [], stopped.signal);
      for (const { epoch } of found.all.slice(newest.epoch + 1))
        service.loop.enqueue(() => void service.core.learn(found.linkTo(epoch) as Link));
    }
    if (!stopped.signal.aborted) timer.refresh();
  };
  const timer = setTimeout(look, INTERVAL_MS);
  return () => {
    stopped.abort();
    clearTimeout(timer);
  };
}
