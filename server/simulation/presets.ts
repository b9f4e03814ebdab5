// The experiments that docs/fairness.md reports.
import { type Attack, DEFAULT_SCENARIO, type Scenario, WAN } from './scenario.js';

const scenario = (name: string, changes: Partial<Scenario>): Scenario => ({
  ...DEFAULT_SCENARIO,
  ...changes,
  name,
});

/** The paper's experiment: two proposers, and more and more replicas that disorder what they receive. */
const paper = (replicas: number, mostFaulty: number): Scenario[] =>
  Array.from({ length: mostFaulty + 1 }, (_, faulty) =>
    scenario(`${faulty} of ${replicas} reverse`, { replicas, faulty, proposers: 2 }),
  );

const frontRunning = (verb: string, leavesGaps: boolean): Scenario[] => [
  scenario(`1 of 4 ${verb}, LAN, 1,000/s`, { attacks: ['front-run'], leavesGaps, rate: 1000 }),
  scenario(`1 of 4 ${verb}, WAN, 30/s`, { attacks: ['front-run'], leavesGaps, ...WAN, rate: 30 }),
  scenario(`1 of 4 ${verb}, WAN, 300/s`, { attacks: ['front-run'], leavesGaps, ...WAN, rate: 300 }),
];

const strategies = [
  scenario('1 of 4 reverses, 2 proposers, 500/s', { proposers: 2, rate: 500 }),
  scenario('1 of 4 reverses, 2,000/s', {}),
  scenario('1 of 4 reverses, an honest log is late', { lateBatches: 2 }),
  ...frontRunning('front-runs with gaps', true),
  ...frontRunning('front-runs', false),
  scenario('5 of 16 reverse, 2,000/s', { replicas: 16, faulty: 5, proposers: 2 }),
  scenario('11 of 34 reverse, 2,000/s', { replicas: 34, faulty: 11, proposers: 2 }),
];

const attack = (faulty: number, ...attacks: Attack[]): Scenario =>
  scenario(attacks.join('+') || 'none', { faulty, attacks, rate: 1000 });

const attacks = [
  attack(0),
  attack(1, 'reverse'),
  attack(1, 'skew'),
  attack(1, 'silent'),
  attack(1, 'censor'),
  attack(1, 'front-run'),
  attack(1, 'leave-out'),
  attack(1, 'front-run', 'leave-out'),
  attack(0, 'condorcet'),
  attack(1, 'condorcet', 'front-run'),
  attack(0, 'ambush'),
];

const BUSY_WAN = { ...WAN, rate: 300 };
const SEVEN = { replicas: 7, faulty: 2 };

const racing = (verb: string, name: Attack): Scenario[] => [
  scenario(`1 of 4 ${verb}, LAN, 1,000/s`, { attacks: [name], rate: 1000 }),
  scenario(`1 of 4 ${verb}, LAN, 1,000/s, curl`, { attacks: [name], rate: 1000, curl: true }),
  scenario(`1 of 4 ${verb}, WAN, 300/s`, { attacks: [name], ...BUSY_WAN }),
  scenario(`1 of 4 ${verb}, WAN, 300/s, curl`, { attacks: [name], ...BUSY_WAN, curl: true }),
  scenario(`1 of 4 ${verb}, WAN, 300/s, late log`, { attacks: [name], ...BUSY_WAN, lateBatches: 2 }),
];

const races = [
  ...racing('front-runs', 'front-run'),
  scenario('2 of 7 front-run, WAN, 300/s', { attacks: ['front-run'], ...BUSY_WAN, ...SEVEN }),
  ...racing('buries', 'bury'),
  scenario('2 of 7 bury, WAN, 300/s', { attacks: ['bury'], ...BUSY_WAN, ...SEVEN }),
];

/** Short runs, since the search replays the whole run for each change that it tries. */
const searching = (name: string, changes: Partial<Scenario>): Scenario =>
  scenario(name, { attacks: ['search'], commands: 120, ...BUSY_WAN, ...changes });

const search = [
  searching('1 of 4 searches, WAN, 300/s', {}),
  searching('1 of 4 searches, WAN, 300/s, late log', { lateBatches: 2 }),
  searching('2 of 7 search, WAN, 300/s', SEVEN),
  searching('1 of 4 searches to win races, WAN, 300/s', { attacks: ['front-run', 'search'] }),
];

export const PRESETS = {
  paper: [...paper(4, 2), ...paper(16, 5), ...paper(34, 11)],
  'paper-4': paper(4, 2),
  'paper-16': paper(16, 5),
  'paper-34': paper(34, 11),
  strategies,
  attacks,
  races,
  search,
} satisfies Record<string, Scenario[]>;

export type PresetName = keyof typeof PRESETS;
