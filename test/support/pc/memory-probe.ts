// Takes the service's place on a stick, to make the comparison of saved memory there, under KVM.
import { readFileSync, writeFileSync } from 'node:fs';
import { GUEST_FOLDER, account, systemReached } from '../../../src/early-setup/machine/system.ts';
import { compareSavedMemory } from '../guests/memory-comparison.ts';

const tell = (event, facts) => writeFileSync('/dev/ttyS0', `${JSON.stringify({ event, ...facts })}\n`);

await systemReached('devices-ready');
const options = { accelerator: 'kvm', runtimeFolder: GUEST_FOLDER, user: account('sojourn-vm') };
tell('compared', { result: await compareSavedMemory(readFileSync('/scatter-guest'), options) });
process.exit(0);
