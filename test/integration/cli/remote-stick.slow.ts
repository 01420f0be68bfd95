import { renameSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'uvu';
import * as assert from 'uvu/assert';
import { MiB } from '../../../src/common/sizes.ts';
import { PASSPHRASE, sojourn, sojournOk } from '../../support/cli.ts';
import { scratchFolder } from '../../support/scratch.ts';
import { stickAfterCrash } from '../../support/stick/crashed-stick.ts';
import { readPart, saveVersion, testVault } from '../../support/vault/vault.ts';

const FLUSHED = Buffer.from('flushed');

test('a pull from a stick includes what a crashed visit left in its write log', async () => {
  const path = await stickAfterCrash(FLUSHED);
  const home = await testVault();
  await sojournOk(['pull', 'work', '--vault', home.folder, '--remote', path]);
  assert.is((await readPart(home.vault, 'work')).toString('latin1', 0, 7), 'flushed');
});

test('a log whose version is gone is reported by every command, until check discards it', async () => {
  const path = await stickAfterCrash(FLUSHED, (folder) => rmSync(join(folder, 'versions'), { recursive: true }));
  const complains = async () => (await sojourn(['ls', '--vault', path])).stderr.includes('--discard-log');
  assert.equal([await complains(), await complains()], [true, true]);
  await sojournOk(['check', '--discard-log', '--vault', path]);
  assert.not.ok(await complains());
});

test('a fork reads again once it is told where its base has moved, and no other vault passes for that', async () => {
  const [lab, student, stranger] = [await testVault(), await testVault(), await testVault()];
  await saveVersion(lab.vault, 'base', { disk0: Buffer.alloc(MiB, 7) });
  const own = ['--vault', student.folder];
  await sojournOk(['fork', 'base', 'mine', '--from', lab.folder, ...own], {
    env: { SOJOURN_BASE_PASSPHRASE: PASSPHRASE },
  });
  const moved = join(scratchFolder(), 'moved');
  renameSync(lab.folder, moved);
  assert.is((await sojourn(['pull', 'mine', ...own])).status, 1);
  assert.match((await sojourn(['remote', stranger.folder, '--upstream', ...own])).stderr, 'No VM here was forked from');
  await sojournOk(['remote', moved, '--upstream', ...own]);
  await sojournOk(['pull', 'mine', ...own]);
  assert.ok((await readPart(await student.reopen(), 'mine')).equals(Buffer.alloc(MiB, 7)));
});

test.run();
