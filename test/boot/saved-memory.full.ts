// A suspend skips the holes in the guest's memory. A full comparison shows that this misses nobody's write.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'uvu';
import * as assert from 'uvu/assert';
import { bundled } from '../support/bundle.ts';
import { PROJECT } from '../support/cli.ts';
import { ROUNDS, compareSavedMemory, scatterGuest } from '../support/guests/memory-comparison.ts';
import { startPc } from '../support/pc/pc.ts';
import { scratchFolder } from '../support/scratch.ts';
import { imageWithFiles } from '../support/stick/image.ts';

const EXACT = { isMostlyHoles: true, differing: [] };

test('emulated, the saved memory has every write of the CPU and of a device', async () => {
  const marks = { cpu: ROUNDS, device: ROUNDS, kvm: 0 };
  assert.equal(await compareSavedMemory(await scatterGuest()), { ...EXACT, accelerator: 'tcg', marks });
});

test("under the stick's KVM, with huge pages, it also has KVM's own writes", async () => {
  const guest = join(scratchFolder(), 'guest');
  writeFileSync(guest, await scatterGuest());
  const image = await imageWithFiles({
    '/usr/lib/sojourn/service/main.js': await bundled(join(PROJECT, 'test/support/pc/memory-probe.ts'), 'main.js'),
    '/scatter-guest': guest,
  });
  const pc = await startPc({ sticks: [image] });
  const { result } = await pc.waitFor('compared');
  await pc.kill();
  assert.equal(result, { ...EXACT, accelerator: 'kvm', marks: { cpu: ROUNDS, device: ROUNDS, kvm: ROUNDS } });
});

test.run();
