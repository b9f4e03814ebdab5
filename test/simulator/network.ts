/** Delays, drops, duplicates and reorders messages between machines. Two are linked if each wants the other's key. */
export class Network {
  delayMs = () => 1;
  dropRate = 0;
  duplicateRate = 0;
  /** Machines talk only within a side. */
  sides = new Map();
  /** Whether machines learn that a peer is unreachable, or only see silence. */
  noticesDown = true;
  /** (message, from, to) => true to drop it. `from` and `to` are machines' indexes. */
  drop = undefined;
  /** (message, from, to), for every message that is sent. */
  watch = undefined;
  /** A hash that is given every message with its time, if one is set. */
  trace = undefined;
  links = new Map();

  constructor(world) {
    this.world = world;
  }

  reaches(a, b) {
    const areLinked = a.up && b.up && a.peers.has(b.linkKey) && b.peers.has(a.linkKey);
    return areLinked && this.sides.get(a) === this.sides.get(b);
  }

  partition(...groups) {
    this.sides = new Map(groups.flatMap((group, side) => group.map((machine) => [machine, side])));
    this.linksChanged();
  }

  linksChanged() {
    const { machines } = this.world;
    machines.forEach((machine, at) => {
      for (const [key, peer] of machine.up ? machine.peers : []) {
        const others = machines.filter((other) => other.linkKey === key && this.reaches(machine, other));
        const state = `${machine.life}:${machine.linkKey}:${others.map(({ life }) => life)}`;
        if (this.links.get(`${at}/${key}`) === state) continue;
        this.links.set(`${at}/${key}`, state);
        if (others.length > 0 || this.noticesDown) machine.loop.linkChanged(peer, others.length > 0);
      }
    });
  }

  /** `peer` is the sender's own number for the receiver. */
  send(from, peer, bytes) {
    const { agenda, random, machines } = this.world;
    const [fromKey, toKey] = [from.linkKey, from.core.directory.keyOf(peer)];
    const [message, to] = [from.read(bytes), this.world.indexOf(toKey)];
    this.trace?.update(`${agenda.nowMs}/${from.index}/${to}/`).update(bytes);
    this.world.checker.secrecy.sent(from, bytes);
    this.watch?.(message, from.index, to);
    if (this.drop?.(message, from.index, to)) return;
    for (const target of machines) {
      if (target.linkKey !== toKey || !this.reaches(from, target) || random.next() < this.dropRate) continue;
      const [targetLife, disk] = [target.life, from.store];
      const deliver = () => {
        // What a crashed process had sent may still arrive, but not after its disk has been replaced.
        if (target.life !== targetLife || from.store !== disk || !target.peers.has(fromKey)) return;
        target.overhear?.(bytes);
        target.loop?.receive(target.peers.get(fromKey), bytes);
      };
      agenda.after(this.delayMs(from, target), deliver);
      if (random.next() < this.duplicateRate) agenda.after(this.delayMs(from, target) * 3, deliver);
    }
  }
}
