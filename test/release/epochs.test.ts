import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { addressesAt, LOOPBACK } from '../../server/node/addresses.js';
import { freePort, until } from '../support/basics.js';
import { runCli } from '../support/cli.js';
import { guideOf } from '../support/guide.js';
import { readHistory } from '../support/pages.js';
import { get, put, text } from './clients.js';
import { spawnMixedCluster } from './cluster.js';
import { startLoad } from './load.js';
import { releases, today } from './versions.js';

const QUICK = ['--set', 'tuning.listenSeconds=1'];

describe.each(releases)('release $name', (release) => {
  test('its cluster upgrades, turns on sealing and anchor-high, and replaces every member', {
    timeout: 600_000,
  }, async () => {
    const net = await spawnMixedCluster(release, Array(4).fill(release));
    const upgrade = guideOf('docs/upgrade.md', net.directory);
    const members = guideOf('docs/change-members.md', net.directory, { PHALANX_TUNING_LISTEN_SECONDS: '1' });
    const first = await net.curl(0, put('first', 'kept'));
    const old = await net.connect(release);
    const oldLoad = startLoad([old]);
    // It knows the first file alone.
    const plainLoad = startLoad([await net.connect(today)]);
    await oldLoad.progress();

    await upgrade.run('plan');
    for (const replica of [0, 1, 2, 3]) {
      const refused = await upgrade.spawn('sign', { replica: 'replica-0' }).ended;
      expect(refused.stderr).toMatch(new RegExp(`still runs on replica ${replica}\\b`));
      const backup = ['backup', net.folder(replica), join(net.directory, `before-${replica}.db`)];
      expect((await runCli(backup, { main: release.main })).status).toBe(0);
      await net.stop(replica);
      await net.start(replica, today, QUICK);
      await net.caughtUp(replica, await oldLoad.progress());
    }
    await upgrade.run('status');
    await upgrade.run('backup', { replica: 'replica-0' });
    for (const replica of [0, 1, 2]) await upgrade.run('sign', { replica: `replica-${replica}` });
    await upgrade.run('apply');
    expect(await net.status(0)).toMatchObject({ epoch: 1, sealing: 'allowed', strategy: 'anchor-high' });
    const sealedLoad = startLoad([await net.connect(today, { sealed: true })]);

    const folders = [0, 1, 2, 3].map((replica) => `replica-${replica}`);
    const urls = [];
    for (const leaver of [0, 1, 2, 3]) {
      // The released SDK needs f+1 of the first keys.
      if (leaver === 2) await oldLoad.progress().then(oldLoad.stop);
      const [folder, { api, peer }] = [`new-${leaver}`, addressesAt(LOOPBACK, await freePort(1))];
      await members.run('keygen', { new: folder, 'http://10.0.0.5:7400': api, 'wss://10.0.0.5:7500': peer });
      const planned = await members.run('plan', { new: folder, 3: leaver });
      expect(planned.stderr.includes('will stop working')).toBe(leaver === 2);
      for (const replica of folders.slice(1)) await members.run('sign', { replica });
      members.spawn('join', { new: folder });
      await members.run('apply');
      expect((await net.processes[leaver].ended).status).toBe(0);
      folders.splice(0, 1);
      folders.push(folder);
      urls.push(api);
      await Promise.all([plainLoad.progress(), sealedLoad.progress()]);
    }

    const last = Math.max(await plainLoad.stop(), await sealedLoad.stop());
    const histories = [];
    for (const url of urls)
      histories.push(await until(async () => (await readHistory(url)).length >= last && readHistory(url)));
    for (const history of histories.slice(1)) expect(history).toEqual(histories[0]);
    for (const load of [oldLoad, plainLoad, sealedLoad]) load.expectAllIn(histories[0]);
    const reader = await net.connect(today, { cluster: urls[0], clusterId: net.cluster.id });
    expect(text((await reader.query(get('first'))).result)).toBe('{"value":"kept"}');

    writeFileSync(join(net.directory, 'first.json'), JSON.stringify(first));
    await net.cli(today, ['verify', join(net.directory, 'first.json')]);
    release.sdk.verifyReceipt(
      await (await fetch(`${urls[3]}/v1/commitments/1/receipt`)).json(),
      net.clusterText,
    );
    const audit = JSON.parse(await net.cli(today, ['audit', '--json']));
    expect(audit).toMatchObject({ verdict: 'verified', positions: histories[0].length });
    await net.cli(today, ['status']);
  });
});
