// Loaded into a replica by measure-retention.js. Each second it notes its longest turn, and its memory.
import { appendFileSync } from 'node:fs';
import { Loop } from '../dist/server/replica/loop.js';

const { turn } = Loop.prototype;
let worst = { wallMs: 0, cpuMs: 0 };

Loop.prototype.turn = function timed() {
  const [startMs, cpu] = [performance.now(), process.cpuUsage()];
  turn.call(this);
  const { user, system } = process.cpuUsage(cpu);
  worst.wallMs = Math.max(worst.wallMs, performance.now() - startMs);
  worst.cpuMs = Math.max(worst.cpuMs, (user + system) / 1000);
};

setInterval(() => {
  const line = JSON.stringify({ ...worst, atMs: Date.now(), memory: process.memoryUsage.rss() });
  appendFileSync(process.env.TURNS_FILE, `${line}\n`);
  worst = { wallMs: 0, cpuMs: 0 };
}, 1000).unref();
