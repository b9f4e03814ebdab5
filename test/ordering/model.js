// The ordering rule written for reading: every step rescans everything. The naive twin of server/ordering.

/** Orders a log stream. Returns the commitments as [{ command, path }]. */
export function order(stream, strategy = 'anchor', { proposerOrder = true } = {}) {
  const n = stream.replicas;
  const f = Math.floor((n - 1) / 3);
  const open = new Map(); // id -> { id, slot, rank per replica, sorted times }
  const taken = new Set();
  const clocks = Array(n).fill(0);
  const picks = [];

  const isReady = (x) => x.times.length >= n - f;
  const low = (x) => x.times[f];
  const high = (x) => x.times[x.times.length - 1 - f];
  const byTime = (x, y) => low(x) - low(y) || (x.id < y.id ? -1 : 1);
  const support = (x, y) => x.rank.filter((rank, i) => rank < y.rank[i]).length;
  const blockers = (x) => [...open.values()].filter((y) => y !== x && support(x, y) <= f);

  function fronts() {
    const votes = new Map();
    for (let i = 0; i < n; i++) {
      let front;
      for (const x of open.values()) if (x.rank[i] < (front?.rank[i] ?? Infinity)) front = x;
      if (front) votes.set(front, (votes.get(front) ?? 0) + 1);
    }
    return votes;
  }

  /** The next commands to pick and the path that chose them, or nothing while the rule waits. */
  function step() {
    const votes = fronts();
    const agreed = [...votes.keys()].filter((x) => votes.get(x) > f);
    if (strategy !== 'timestamp' && agreed.length > 0) {
      return agreed.every(isReady) ? [agreed.sort(byTime), 'normal'] : undefined;
    }
    const ready = [...open.values()].filter(isReady).sort(byTime);
    const safe = ['anchor', 'anchor-high'].includes(strategy) && ready.find((x) => blockers(x).length === 0);
    if (safe) return [[safe], 'safe'];

    // The sort is stable, so equal highs stay earliest first.
    const [anchor] = strategy === 'anchor-high' ? ready.toSorted((x, y) => high(x) - high(y)) : ready;
    if (!anchor || !blockers(anchor).every(isReady)) return undefined;
    if (strategy === 'timestamp' || strategy === 'anchor-high') return [[anchor], 'forced'];
    if (strategy === 'anchor-set') return [[anchor, ...blockers(anchor)].sort(byTime), 'forced'];
    const overlaps = (x) => blockers(x).every((y) => isReady(y) && low(x) <= high(y));
    return [[ready.find((x) => votes.has(x) && overlaps(x)) ?? anchor], 'forced'];
  }

  function pick(x, path) {
    if (taken.has(x.slot)) return;
    taken.add(x.slot);
    for (const y of open.values()) if (y.slot === x.slot) open.delete(y.id);
    picks.push({ command: x.id, path });
  }

  for (const batch of stream.batches) {
    for (const { replica, entries } of batch) {
      for (const [id, time] of entries) {
        const { proposer, sequence } = stream.commands[id];
        const slot = `${proposer}/${sequence}`;
        if (taken.has(slot)) continue;
        if (!open.has(id)) open.set(id, { id, slot, rank: Array(n).fill(Infinity), times: [] });
        const x = open.get(id);
        if (x.rank[replica] < Infinity) continue;
        x.rank[replica] = clocks[replica]++;
        x.times.push(time);
        x.times.sort((a, b) => a - b);
      }
    }
    for (let next = step(); next; next = step()) for (const x of next[0]) pick(x, next[1]);
  }
  return proposerOrder ? inProposerOrder(picks, stream.commands) : picks;
}

/** Holds a picked command back until its proposer's earlier ones are out. */
function inProposerOrder(picks, commands) {
  const last = new Map();
  const parked = new Map();
  const released = [];
  for (const picked of picks) {
    const { proposer, sequence } = commands[picked.command];
    parked.set(`${proposer}/${sequence}`, picked);
    let next = (last.get(proposer) ?? 0) + 1;
    for (; parked.has(`${proposer}/${next}`); next++) released.push(parked.get(`${proposer}/${next}`));
    last.set(proposer, next - 1);
  }
  return released;
}
