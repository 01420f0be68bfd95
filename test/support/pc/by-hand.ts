// Visits as a user makes them: every setting but the log has its default, and each screen is answered with keys.
import * as assert from 'uvu/assert';
import { PASSPHRASE } from '../cli.ts';
import { waitForScreen } from './journeys.ts';
import { startPc } from './pc.ts';

/** Boots a PC, types the passphrase and picks the first VM. */
export async function pickVmByHand(stick, options) {
  const pc = await startPc({ sticks: [stick], ...options });
  await waitForScreen(pc, 'passphrase');
  await pc.type(`${PASSPHRASE}\n`);
  await waitForScreen(pc, 'vms');
  // A VM that is picked before the host check has ended starts on the stick, and the owner is asked only later.
  await pc.pastOrNext('verdicts');
  await pc.press('ret');
  return pc;
}

/** The same, on a PC whose owner then lends its space. Returns once the VM runs on that space. */
export async function startVisitByHand(stick, options) {
  const pc = await pickVmByHand(stick, options);
  await waitForScreen(pc, 'this-pc');
  await pc.press('y');
  assert.ok((await pc.waitFor('borrowed')).bytes > 0);
  await pc.waitFor('running');
  return pc;
}

export async function suspendByHand(pc) {
  await pc.powerButton();
  assert.is((await pc.waitFor('saved')).state, 'suspended');
  await waitForScreen(pc, 'goodbye');
  await pc.press('ret');
  await pc.poweredOff();
}
