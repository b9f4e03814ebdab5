// Hosts as network namespaces on one bridge. The bridge has a namespace too, so the machine's own is untouched.
import { execFileSync } from 'node:child_process';

export const HOSTS = [0, 1, 2, 3];
export const addressOf = (host) => `10.0.0.${host + 1}`;
const CLIENT_ADDRESS = '10.0.0.100';

const ip = (line) => execFileSync('ip', line.split(' '));

export class Network {
  constructor(prefix) {
    this.prefix = prefix;
    this.hub = `${prefix}-hub`;
  }

  /** What to put before a command to run it on a host. */
  on(host) {
    return ['ip', 'netns', 'exec', `${this.prefix}-${host}`];
  }

  create() {
    const { hub } = this;
    ip(`netns add ${hub}`);
    ip(`-n ${hub} link add name switch type bridge`);
    ip(`-n ${hub} address add ${CLIENT_ADDRESS}/24 dev switch`);
    ip(`-n ${hub} link set switch up`);
    for (const host of HOSTS) {
      const name = `${this.prefix}-${host}`;
      ip(`netns add ${name}`);
      ip(`-n ${hub} link add name port${host} type veth peer name eth0 netns ${name}`);
      ip(`-n ${hub} link set port${host} master switch up`);
      ip(`-n ${name} address add ${addressOf(host)}/24 dev eth0`);
      for (const device of ['lo', 'eth0']) ip(`-n ${name} link set ${device} up`);
    }
  }

  destroy() {
    const names = String(ip('netns list')).match(new RegExp(`^${this.prefix}-\\w+`, 'gm')) ?? [];
    for (const name of names) ip(`netns delete ${name}`);
  }

  /** Packets between the groups vanish, with no reset. The client still reaches every host. */
  split(...groups) {
    for (const group of groups) {
      const others = HOSTS.filter((host) => !group.includes(host)).map(addressOf);
      const rule = others.length > 0 ? `ip saddr { ${others.join(', ')} } drop;` : '';
      const rules = `flush ruleset; table ip split { chain incoming { type filter hook input priority 0; ${rule} }; }`;
      for (const host of group) {
        const [command, ...args] = this.on(host);
        execFileSync(command, [...args, 'nft', rules]);
      }
    }
  }

  heal() {
    this.split(HOSTS);
  }

  move(host, address) {
    ip(`-n ${this.prefix}-${host} address flush dev eth0`);
    ip(`-n ${this.prefix}-${host} address add ${address}/24 dev eth0`);
  }
}
