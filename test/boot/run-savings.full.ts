// What a save leaves out. The tests follow one demo VM, in order.
import { test } from 'uvu';
import * as assert from 'uvu/assert';
import { MiB } from '../../src/common/sizes.ts';
import { sojournOk } from '../support/cli.ts';
import { booted, demoVault, savedBytes } from '../support/guests/demo-visit.ts';
import { testRun } from '../support/guests/visit.ts';

const vault = await demoVault();
const FILE_MIB = 24;

async function storedDiskBytes() {
  const { versions } = JSON.parse(await sojournOk(['log', 'demo', '--json', '--vault', vault]));
  return versions.at(-1).parts.disk0.storedBytes;
}

test('memory that caches what it wrote or read is not stored again', async () => {
  await using first = testRun(vault, 'demo');
  await booted(first);
  await first.shell('echo hello > note; until pidof ld-linux-x86-64.so.2; do sleep 1; done; sync');
  await savedBytes(first);

  await using writer = testRun(vault, 'demo');
  const sum = await writer.shell(`dd if=/dev/urandom of=big bs=1M count=${FILE_MIB} 2>/dev/null; sync; md5sum big`);
  const written = await savedBytes(writer);
  assert.ok(written > FILE_MIB * MiB && written < 1.3 * FILE_MIB * MiB, `${written} bytes`);

  await using reader = testRun(vault, 'demo');
  assert.is(await reader.shell('md5sum big; echo 1 > /proc/sys/vm/drop_caches; cat big > /dev/null'), sum);
  const read = await savedBytes(reader);
  assert.ok(read < 0.3 * FILE_MIB * MiB, `${read} bytes`);
});

test('it reboots, and what it wrote and deleted without a discard is not saved at shutdown', async () => {
  const before = await storedDiskBytes();
  await using run = testRun(vault, 'demo');
  await run.event('running');
  run.type('reboot\n');
  await booted(run);
  assert.is(await run.shell('cat note'), 'hello');
  run.type(
    `mount -o remount,nodiscard /; dd if=/dev/urandom of=gone bs=1M count=${FILE_MIB}; sync; rm gone; poweroff\n`,
  );
  await savedBytes(run, run.done);
  assert.match(run.output(), `${FILE_MIB}+0 records out`);
  assert.is(run.named('saved')[0].state, 'off');
  // Only the disk counts: a visit that lasts over 30 s also writes memory, which a shutdown then drops.
  const bytes = (await storedDiskBytes()) - before;
  assert.ok(bytes < 0.1 * FILE_MIB * MiB, `${bytes} bytes`);
});

test.run();
