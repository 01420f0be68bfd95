// Gives a new QEMU a suspended guest's memory and devices: lazily where it can, and otherwise all before the guest
// runs.
import { once } from 'node:events';
import type { FileHandle } from 'node:fs/promises';
import { SojournError } from '../../common/errors.ts';
import { trackProgress } from '../../common/events.ts';
import { totalLength } from '../../common/ranges.ts';
import { MiB } from '../../common/sizes.ts';
import type { PartReader } from '../../vault/types.ts';
import { loadDeviceState } from '../../vm/device-state.ts';
import { type UserfaultPermission, userfaultPermission } from '../../vm/postcopy/permission.ts';
import { splitSavedState } from '../../vm/postcopy/saved-state.ts';
import { enablePostcopy } from '../../vm/postcopy/source.ts';
import type { Qmp } from '../../vm/qmp.ts';
import { readSmallPart } from '../disks/base-disks.ts';
import type { VisitOptions } from '../types.ts';
import { readingOrder } from './first-touched.ts';
import { LazyMemory } from './lazy-memory.ts';

/** Less stored memory than this is read in about the time that QEMU takes to start. */
const WORTH_LOADING_LAZILY = 16 * MiB;

export function resumeFailure(why: string): SojournError {
  const hint = 'Boot it cold, which keeps the suspended version, or resume it where it was suspended.';
  return new SojournError('resume-failed', `The VM's saved memory cannot resume here: ${why}`, hint);
}

/** Whether the memory should come lazily, and what QEMU then needs. Undefined if it is all to be read first. */
export async function lazyLoadingWay(
  options: VisitOptions,
): Promise<Exclude<UserfaultPermission, 'denied'> | undefined> {
  const storedBytes = options.plan.version.parts.memory?.storedBytes ?? 0;
  if (options.fetching?.copyFirst || storedBytes < WORTH_LOADING_LAZILY) return undefined;
  const permission = await userfaultPermission(options.surroundings.user);
  return permission === 'denied' ? undefined : permission;
}

export class SavedGuest {
  /** Set if the guest runs before all its memory is in. */
  lazyMemory: LazyMemory | undefined;
  readonly #options: VisitOptions;
  readonly #file: FileHandle;
  readonly #memory: PartReader;
  readonly #deviceState: Buffer;

  /** Does all that needs no QEMU yet. `file` is the guest's empty memory. */
  static async read(options: VisitOptions, file: FileHandle, lazily?: { spareMemory: number }): Promise<SavedGuest> {
    const { vault, plan } = options;
    const deviceState = await readSmallPart(vault, plan.version, 'device-state');
    if (!deviceState || plan.version.parts.memory?.size !== (await file.stat()).size) {
      throw resumeFailure('it does not match the hardware description.');
    }
    const memory = await vault.read(plan.version, 'memory');
    const guest = new SavedGuest(options, file, memory, deviceState);
    if (lazily) {
      const circumstances = { ...lazily, isOnServer: options.fetching?.sparing ?? false };
      const order = await readingOrder(vault, plan.version, memory, circumstances.isOnServer);
      guest.lazyMemory = new LazyMemory(memory, order, circumstances);
    } else {
      await guest.#copyMemory();
    }
    return guest;
  }

  private constructor(options: VisitOptions, file: FileHandle, memory: PartReader, deviceState: Buffer) {
    this.#options = options;
    this.#file = file;
    this.#memory = memory;
    this.#deviceState = deviceState;
  }

  /** QEMU may make a socket at `socket`. Returns false if it rejects the state; it then says why as it exits. */
  async loadInto(qmp: Qmp, socket: string): Promise<boolean> {
    const { lazyMemory } = this;
    if (!lazyMemory) return loadDeviceState(qmp, socket, this.#deviceState);
    const state = splitSavedState(this.#deviceState);
    if (state && (await enablePostcopy(qmp))) {
      // Loading the devices already needs some memory, and waits for ever if that cannot be read.
      const failure = once(lazyMemory, 'failed').then(([error]: unknown[]) => Promise.reject(error));
      await Promise.race([lazyMemory.attach(qmp, socket, state), failure]);
      return true;
    }
    lazyMemory.close();
    this.lazyMemory = undefined;
    await this.#copyMemory();
    return loadDeviceState(qmp, socket, this.#deviceState);
  }

  async #copyMemory(): Promise<void> {
    const { emit, signal } = this.#options;
    const advance = trackProgress(emit, 'Reading memory', totalLength(await this.#memory.dataRanges()));
    await this.#memory.copyTo(this.#file.fd, (bytes) => {
      signal?.throwIfAborted();
      advance(bytes);
    });
    advance(Infinity);
  }
}
