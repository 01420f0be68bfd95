import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'uvu';
import * as assert from 'uvu/assert';
import { KiB, MiB } from '../../../src/common/sizes.ts';
import { tool } from '../../../src/common/tools.ts';
import { confirmUnchanged } from '../../../src/host/fingerprint.ts';
import { PROJECT, sojourn } from '../../support/cli.ts';
import { flip, hazards, put } from '../../support/host/hazards.ts';
import { blankImage, cloneImage, makeDisk, newPath } from '../../support/host/images.ts';
import { assertVolumesIntact, overwriteExtents } from '../../support/host/judge.ts';
import { DATA_OFFSET, PASSPHRASE, editLuks2, encryptWithLuks, keyFile } from '../../support/host/luks.ts';
import { assertReasons, assertSafeAndThorough } from '../../support/host/scan.ts';
import { makeArray, makeVolumeGroup } from '../../support/host/stacks.ts';
import { hibernatedSwap, makeVolume } from '../../support/host/volumes.ts';

const WITH_KEY = { secrets: [PASSPHRASE] };
const ext4 = await makeVolume('ext4', { size: 8 * MiB, options: ['-b', 4096], seed: 1 });
const swap = await makeVolume('swap', { size: 2 * MiB });
const luks = await encryptWithLuks(ext4);

test('LVM with ext4 and swap inside LUKS 2, as Ubuntu installs', async () => {
  const [pv] = makeVolumeGroup({ root: ext4, swap }, { segments: 2 });
  await assertSafeAndThorough([await makeDisk([await encryptWithLuks(pv, { sectorSize: 4096 })])], 2, WITH_KEY);
});

test('the judge fails when the extents are not moved by the length of the header', async () => {
  // In a volume not much larger than the header, all that is hit may happen to be unused.
  const roomy = await makeVolume('ext4', { size: 8 * DATA_OFFSET, options: ['-b', 4096], seed: 1 });
  const disk = await makeDisk([await encryptWithLuks(roomy)]);
  const scan = await assertReasons(disk, null, WITH_KEY);
  for (const extent of scan.volumes[0].extents) extent.offset -= DATA_OFFSET;
  overwriteExtents(scan);
  await assertVolumesIntact([disk]).then(
    () => assert.unreachable('the judge saw no harm'),
    (error) => assert.match(error.message, /e2fsck|ext2fs|cryptsetup|keyslot|deeply equal/i),
  );
});

test('without its key, LUKS is refused and leaves doubt; with it, neither', async () => {
  const locked = await assertReasons([luks, swap], ['luks', 'hibernation-unknown']);
  assert.equal([locked.volumes[0].encryption, locked.volumes[0].awaitsKey], ['LUKS', true]);
  const wrong = await assertReasons([luks, swap], ['luks', 'hibernation-unknown'], { secrets: ['not that'] });
  assert.match(wrong.volumes[0].message, 'does not open it');
  const open = await assertReasons([luks, swap], [null, null], { secrets: ['not that', PASSPHRASE] });
  assert.equal([open.volumes[0].type, open.volumes[0].encryption, open.volumes[0].awaitsKey], ['ext4', 'LUKS', false]);
});

test('a hibernation image inside stops the whole PC', async () => {
  const [pv] = makeVolumeGroup({ swap: await hibernatedSwap(2 * MiB) });
  await assertReasons([await encryptWithLuks(pv), ext4], ['hibernated', 'hibernated'], WITH_KEY);
});

test('a mirror of two LUKS volumes is refused, because equal writes would make its legs differ', async () => {
  const legs = await Promise.all(makeArray(swap).map((leg) => encryptWithLuks(leg)));
  await assertReasons(legs, ['raid-layout', 'raid-layout'], WITH_KEY);
});

const inJson = (change) => (volume) => editLuks2(volume, change);
const requiring = (name) => inJson(({ config }) => (config.requirements = { mandatory: [name] }));
const inSegment = (fields) => inJson(({ segments }) => Object.assign(segments[0], fields));
const INTEGRITY = { type: 'hmac(sha256)', journal_encryption: 'none', journal_integrity: 'none' };
const VAST_ARGON2 = { type: 'argon2id', time: 4, memory: 2 ** 32 - 1, cpus: 1 };
hazards(
  'LUKS 2',
  luks,
  [
    ['being encrypted anew', 'luks-converting', requiring('online-reencrypt-v2')],
    ['on an OPAL drive', 'unknown-feature', requiring('opal')],
    ['with integrity', 'unknown-feature', inSegment({ integrity: INTEGRITY })],
    ['with another cipher', 'unknown-feature', inSegment({ encryption: 'serpent-xts-plain64' })],
    ['a header without its data', 'external-device', inSegment({ offset: '0' })],
    ['data among the key slots', 'damaged', inSegment({ offset: String(MiB) })],
    ['larger than its device', 'wrong-size', inSegment({ size: String(9 * MiB) })],
    ['a bad first header', 'damaged', (volume) => flip(volume, 30)],
    ['a bad second header', 'damaged', (volume) => flip(volume, 16 * KiB + 30)],
    ['over an old swap signature', 'two-signatures', put(64 * KiB - 10, 'SWAP-SPACE')],
    ['too little memory', 'key-needs-memory', inJson(({ keyslots }) => Object.assign(keyslots[0].kdf, VAST_ARGON2))],
  ],
  WITH_KEY,
);

test('what no key would help is still called LUKS without one, and no key is asked for', async () => {
  const { volumes } = await assertReasons(requiring('opal')(await cloneImage(luks)), 'luks');
  assert.equal([/opal/.test(volumes[0].message), volumes[0].awaitsKey], [true, false]);
});

test('the receipt needs no key, and covers the header and the map inside', async () => {
  for (const at of [16 * KiB + 30, DATA_OFFSET + KiB]) {
    const volume = await cloneImage(luks);
    const scan = await assertReasons(volume, null, WITH_KEY);
    flip(volume, at);
    assert.is((await confirmUnchanged(scan))[0].state, 'changed');
  }
});

const scanWith = (image, ...files) =>
  sojourn(['scan', image.path, '--min-extent', '64K', '--json', ...files.flatMap((file) => ['--owner-key', file])]);
const reasonIn = ({ stdout }) => JSON.parse(stdout).volumes[0].reason;

test('--owner-key takes a passphrase as editors save it, and a key file byte for byte', async () => {
  for (const saved of [`${PASSPHRASE}\n`, Buffer.from(`\ufeff${PASSPHRASE}\r\n`, 'utf16le')]) {
    assert.is(reasonIn(await scanWith(luks, keyFile(saved))), null);
  }
  const passphrase = Buffer.from([0xff, 0xfe, 0, 0x80, 10, 1, 10]);
  const byFile = await encryptWithLuks(swap, { version: 1, passphrase });
  assert.is(reasonIn(await scanWith(byFile, keyFile('another'), keyFile(passphrase))), null);
});

test('--owner-key says when a key is wrong, and fails on what is no key file', async () => {
  const wrong = await scanWith(luks, keyFile('not that'));
  assert.equal([wrong.status, reasonIn(wrong)], [0, 'luks']);
  assert.match(wrong.stderr, /No key that was given opens host-\d+\.img \(LUKS\)/);
  const files = { 'cannot be read': newPath(), 'is empty': keyFile(''), 'too large': blankImage(9 * MiB).path };
  for (const [cause, file] of Object.entries(files)) {
    const { status, stderr } = await scanWith(luks, file);
    assert.equal([status, stderr.includes(cause)], [1, true], stderr);
  }
});

test('no process gets the passphrase as an argument or opens the volume for writing', async () => {
  const trace = newPath('.txt');
  const command = [process.execPath, join(PROJECT, 'src/cli/launch.js'), 'scan', luks.path];
  const strace = ['strace', '-f', '-qq', '-v', '-s', 4096, '--seccomp-bpf', '-e', 'trace=execve,openat', '-o', trace];
  const { stdout, stderr } = await tool`${strace} ${command} --owner-key ${keyFile(PASSPHRASE)}`;
  const calls = readFileSync(trace, 'utf8');
  assert.match(calls, 'luksDump');
  assert.not.match(calls + stdout + stderr, PASSPHRASE);
  const opens = calls.split('\n').filter((line) => /openat\(.*"[^"]*(\.img|\/fd\/\d+)"/.test(line));
  assert.equal([opens.length > 3, opens.filter((line) => !line.includes('O_RDONLY'))], [true, []]);
});

test.run();
