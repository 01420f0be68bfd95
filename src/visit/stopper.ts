import { join } from 'node:path';
import { errorCode } from '../common/errors.ts';
import type { Guest } from '../vm/guest.ts';
import type { Suspension } from '../vm/hardware.ts';
import type { LaunchedVm, VisitParts } from './launch.ts';
import { abandonGuest } from './memory/watch-memory.ts';
import type { Outcome } from './saver.ts';

export interface StopperSetup {
  parts: VisitParts;
  vm: LaunchedVm;
  guest: Guest;
  suspension: Suspension;
  /** Resolves once nothing reads the disks any more. */
  disksAreIdle(): Promise<void>;
  /** Called when a suspend has failed and the guest runs again. */
  onCarriedOn(): void;
}

/** Stops a guest for its last save: suspends it if it is alive, and otherwise finds out how it ended. */
export class Stopper {
  readonly #setup: StopperSetup;

  constructor(setup: StopperSetup) {
    this.#setup = setup;
  }

  /** If this fails, the guest is still there, and it can be tried again. */
  async stop(): Promise<Outcome> {
    const { vm, guest, suspension } = this.#setup;
    try {
      const deviceState = await this.#suspend();
      if (deviceState) return { reason: 'suspended', deviceState, suspension };
    } catch (error) {
      // QEMU answers no question while its guest waits for a page. It stops the guest when the page comes, and the
      // next attempt goes on from there.
      if (errorCode(error) === 'memory-unavailable') throw error;
      const isAlive = !guest.ending && (await vm.qemu.qmp.isAlive());
      if (isAlive && (await this.#carryOn())) throw error;
    }
    const { reason } = await guest.ended;
    return { reason: reason === 'shutdown' ? 'shutdown' : 'crashed' };
  }

  /** Returns the state of the guest's devices, or nothing if the guest has ended. */
  async #suspend(): Promise<Buffer | undefined> {
    const { parts, vm, guest } = this.#setup;
    const { lazyMemory } = vm;
    if (!guest.ending) {
      const stopping = guest.stop({ isMemoryLoading: lazyMemory?.isLoading });
      await (lazyMemory ? lazyMemory.unlessStalled(stopping) : stopping);
    }
    // QEMU hands over its state only once it has stopped loading memory.
    if (!guest.ending) await lazyMemory?.interrupt();
    parts.stalls.skipsFlushes = true;
    // QEMU lets go of the disks as it hands over its state.
    await this.#setup.disksAreIdle();
    return guest.takeState(join(parts.folder.path, 'state'));
  }

  /** Lets the guest go on after a suspend has failed. Returns false if it cannot. */
  async #carryOn(): Promise<boolean> {
    const { parts, vm, guest } = this.#setup;
    const { lazyMemory } = vm;
    try {
      if (lazyMemory && !lazyMemory.isLoading) await lazyMemory.completeInto(parts.files.memory);
    } catch (error) {
      await abandonGuest(guest, error);
      return false;
    }
    parts.stalls.skipsFlushes = false;
    await guest.carryOn();
    this.#setup.onCarriedOn();
    return true;
  }
}
