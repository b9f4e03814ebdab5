import { createHash } from 'node:crypto';
import { read } from './wire.js';

/** Delays, drops, duplicates and reorders messages between machines. */
export class Network {
  delayMs = () => 1;
  dropRate = 0;
  duplicateRate = 0;
  /** Machines talk only within a side. */
  sides = new Map();
  /** Whether machines learn that a peer is unreachable, or only see silence. */
  noticesDown = true;
  /** (message, from, to) => true to drop it. */
  drop = undefined;
  /** (message, from, to), for every message that is sent. */
  watch = undefined;
  trace = createHash('sha256');
  links = new Map();

  constructor(world) {
    this.world = world;
  }

  reaches(a, b) {
    return a.up && b.up && this.sides.get(a) === this.sides.get(b);
  }

  partition(...groups) {
    this.sides = new Map(groups.flatMap((group, side) => group.map((machine) => [machine, side])));
    this.linksChanged();
  }

  linksChanged() {
    const { machines, replicas } = this.world;
    machines.forEach((machine, at) => {
      for (let peer = 0; peer < replicas && machine.up; peer++) {
        if (peer === machine.index) continue;
        const others = machines.filter((other) => other.index === peer && this.reaches(machine, other));
        const state = `${machine.life}:${others.map(({ life }) => life)}`;
        if (this.links.get(`${at}/${peer}`) === state) continue;
        this.links.set(`${at}/${peer}`, state);
        if (others.length > 0 || this.noticesDown) machine.loop.linkChanged(peer, others.length > 0);
      }
    });
  }

  send(from, to, bytes) {
    const { agenda, random, machines, replicas } = this.world;
    const message = read(bytes, replicas);
    this.trace.update(`${agenda.nowMs}/${from.index}/${to}/`).update(bytes);
    this.world.checker.secrecy.sent(from, bytes);
    this.watch?.(message, from.index, to);
    if (this.drop?.(message, from.index, to)) return;
    for (const target of machines) {
      if (target.index !== to || !this.reaches(from, target) || random.next() < this.dropRate) continue;
      const [targetLife, disk] = [target.life, from.store];
      const deliver = () => {
        // What a crashed process had sent may still arrive, but not after its disk has been replaced.
        if (target.life === targetLife && from.store === disk) target.loop?.receive(from.index, bytes);
      };
      agenda.after(this.delayMs(from, target), deliver);
      if (random.next() < this.duplicateRate) agenda.after(this.delayMs(from, target) * 3, deliver);
    }
  }
}
