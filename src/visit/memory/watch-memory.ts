// What becomes of a running guest when the memory that it has not loaded yet is late, or cannot be read.
import type { Emit } from '../../common/events.ts';
import { explain } from '../../common/tools.ts';
import type { Guest } from '../../vm/guest.ts';
import type { LazyMemory } from './lazy-memory.ts';

const MEMORY_UNAVAILABLE =
  'The VM needs memory that cannot be reached, so it is paused. It goes on when the stick or the network is back.';

export function abandonGuest(guest: Guest, memoryFailure: unknown): Promise<void> {
  const { message } = explain(memoryFailure);
  return guest.abandon(`The VM was stopped, since its saved memory cannot be read. ${message}`);
}

/** Throws if the memory has failed already. */
export function watchMemory(memory: LazyMemory, guest: Guest, emit: Emit, isLeaving: () => boolean): void {
  if (memory.failure) throw memory.failure;
  memory.on('complete', () => emit({ event: 'memory-loaded' }));
  memory.on('failed', (error) => void abandonGuest(guest, error));
  // The pause is not waited for: QEMU stops the guest's clocks at once, but answers only when the page has come.
  // It fails only if QEMU has died, which the guest reports by itself.
  memory.on('stalled', (isStalled) => {
    if (isStalled) {
      guest.pause('memory').catch(() => {});
      emit({ event: 'paused', code: 'memory-unavailable', message: MEMORY_UNAVAILABLE });
    } else {
      guest.resume('memory').catch(() => {});
      if (!isLeaving()) emit({ event: 'continued', message: 'The VM is running again.' });
    }
  });
}
