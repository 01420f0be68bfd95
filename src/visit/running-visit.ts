import { SojournError, errorCode } from '../common/errors.ts';
import { MiB, formatSize } from '../common/sizes.ts';
import { oneAtATime } from '../vault/concurrency.ts';
import { isDamage } from '../vault/errors.ts';
import type { Vault, Version } from '../vault/types.ts';
import { Guest } from '../vm/guest.ts';
import type { Suspension } from '../vm/hardware.ts';
import type { LaunchedVm, VisitParts } from './launch.ts';
import { type Loss, saveNeedsLostData } from './losses.ts';
import { watchMemory } from './memory/watch-memory.ts';
import type { Outcome, Saver } from './saver.ts';
import { Stopper } from './stopper.ts';
import { stalledDisk } from './disks/stall-watch.ts';
import type { Ending, Visit } from './types.ts';
import { withRoomMade } from './saving/make-room.ts';
import { Upkeep } from './upkeep.ts';

const DEFAULT_KEPT_CHECKPOINTS = 3;
const SAVE_MARGIN = 16 * MiB;
/** An idle guest keeps changing a little memory. Sending that ahead would wear the stick, to spare a save a moment. */
const MEMORY_WORTH_TRICKLING = 64 * MiB;

/** A visit from the guest's first instruction to its last save. It decides what may happen when. */
export class RunningVisit implements Visit {
  readonly ended: Promise<Ending>;
  readonly #parts: VisitParts;
  readonly #vm: LaunchedVm;
  readonly #saver: Saver;
  readonly #stopper: Stopper;
  readonly #resources: AsyncDisposableStack;
  readonly #guest: Guest;
  readonly #withDraft = oneAtATime();
  // Stopping the guest waits for its writes, and those may wait for a checkpoint that makes room in the log.
  // So a save does not hold the draft while it suspends, and has turns of its own.
  readonly #withGuest = oneAtATime();
  readonly #savedIn = new Map<Vault, Version>();
  #upkeep: Upkeep | undefined;
  #leaving = false;
  /** Whether the user or a full log waits for a checkpoint. */
  #isCheckpointAwaited = false;
  #workspaceFolder: string | undefined;
  #outcome: Outcome | undefined;

  constructor(
    parts: VisitParts,
    vm: LaunchedVm,
    saver: Saver,
    suspension: Suspension,
    resources: AsyncDisposableStack,
  ) {
    this.#parts = parts;
    this.#vm = vm;
    this.#saver = saver;
    this.#resources = resources;
    const { workspace } = parts.options;
    this.#workspaceFolder = workspace.kind === 'folder' ? workspace.path : undefined;
    this.#guest = new Guest(vm.qemu, parts.hardware.memory, parts.stalls, parts.options.emit);
    this.#stopper = new Stopper({
      parts,
      vm,
      guest: this.#guest,
      suspension,
      disksAreIdle: () => this.#withDraft(async () => {}),
      onCarriedOn: () => {
        this.#leaving = false;
        parts.base.isFillPaused = false;
        this.#startUpkeep();
      },
    });
    this.ended = this.#guest.ended;
    void this.ended.then(() => this.#upkeep?.stop());
  }

  async start(): Promise<void> {
    const { lazyMemory } = this.#vm;
    if (lazyMemory) watchMemory(lazyMemory, this.#guest, this.#parts.options.emit, () => this.#leaving);
    await this.resume();
    this.#startUpkeep();
  }

  get losses(): Loss[] {
    return this.#saver.losses;
  }

  checkpoint(): Promise<Version> {
    this.#isCheckpointAwaited = true;
    return this.#whileRunning(() => this.#checkpoint());
  }

  /** For a log that is filling up, which may happen until the guest has stopped. */
  async makeRoom(): Promise<Version> {
    if (this.#outcome) throw new SojournError('no-space', 'The write log is full.', 'Save the VM.');
    this.#isCheckpointAwaited = true;
    return this.#withDraft(() => this.#checkpoint());
  }

  trickle(): Promise<number> {
    return this.#whileRunning(async () => {
      const diskBytes = await this.#saver.trickleDisks(false);
      const memoryBytes = await this.#saver.trickleMemory(false);
      return diskBytes + memoryBytes;
    });
  }

  async moveTo(folder: string): Promise<void> {
    const { base, disks, stalls, options } = this.#parts;
    // QEMU switches only once the guest's writes have ended, and those may wait for the draft.
    await this.#withGuest(async () => {
      this.#checkRunning();
      if (!disks.moveTo) throw new Error('Only a visit on the write log can move.');
      await stalls.writesSettled();
      await disks.moveTo(folder, this.#vm.qemu.qmp);
      this.#workspaceFolder = folder;
    });
    options.emit({ event: 'moved' });
    // If the caches cannot follow, they stay in RAM, which only makes the VM slower.
    void base
      .moveTo(folder)
      .then(() => base.fill())
      .catch(() => {});
  }

  pause(): Promise<void> {
    return this.#guest.pause('user');
  }

  resume(): Promise<void> {
    return this.#guest.resume('user');
  }

  async pressPowerButton(): Promise<void> {
    await this.#vm.qemu.qmp.execute('system_powerdown');
  }

  type(text: string | Buffer): void {
    this.#vm.serial.write(text);
  }

  attachUsb({ bus, address }: { bus: number; address: number }): Promise<void> {
    return this.#withGuest(() => this.#guest.attachUsb(bus, address, this.#parts.options.surroundings.user));
  }

  save(otherVault?: Vault): Promise<Version> {
    const { vault, emit } = this.#parts.options;
    const target = otherVault ?? vault;
    return this.#withGuest(async () => {
      const earlier = this.#savedIn.get(target);
      if (earlier) return earlier;
      this.#beginLeaving();
      this.#outcome ??= await this.#stopper.stop();
      const version = await this.#saveIn(target, this.#outcome);
      this.#savedIn.set(target, version);
      if (target === vault) await this.#pruneCheckpoints();
      const { reference, state, addedBytes } = version;
      const message = `Saved ${reference} (${state}), which added ${formatSize(addedBytes)}.`;
      emit({ event: 'saved', version: reference, bytesWritten: addedBytes, state, message });
      return version;
    });
  }

  async close(): Promise<void> {
    this.#beginLeaving();
    await this.#withGuest(() => this.#vm.qemu.kill());
    await this.#resources.disposeAsync();
  }

  #beginLeaving(): void {
    this.#leaving = true;
    this.#parts.base.isFillPaused = true;
    this.#upkeep?.stop();
  }

  async #saveIn(target: Vault, outcome: Outcome): Promise<Version> {
    const { options, stalls } = this.#parts;
    const isOwnVault = target === options.vault;
    if (isOwnVault) await stalls.writesSettled();
    const save = (): Promise<Version> =>
      isOwnVault ? this.#saver.save(outcome) : this.#saver.saveElsewhere(target, outcome);
    try {
      return await withRoomMade(target, () => this.#withDraft(save), options.emit);
    } catch (error) {
      throw this.#causeOf(error, isOwnVault);
    }
  }

  /** A read through QEMU fails without its cause, which our side of the connection knows. */
  #causeOf(error: unknown, isOwnVault: boolean): unknown {
    const { stalls } = this.#parts;
    const isThroughQemu = errorCode(error) === 'nbd-failed';
    if (isThroughQemu && stalls.stalled) return stalledDisk();
    const isDamaged = isThroughQemu ? stalls.metDamage : isDamage(error);
    return isDamaged && isOwnVault ? saveNeedsLostData(error) : error;
  }

  #checkRunning(): void {
    if (this.#leaving || this.#guest.ending) {
      throw new SojournError('not-running', 'The VM is not running.', 'Save it instead.');
    }
  }

  #whileRunning<Result>(work: () => Promise<Result>): Promise<Result> {
    return this.#withDraft(async () => {
      this.#checkRunning();
      return work();
    });
  }

  #startUpkeep(): void {
    const { options, disks } = this.#parts;
    if (this.#guest.ending) return;
    this.#upkeep = new Upkeep(options, {
      checkpoint: (signal) =>
        this.#whileRunning(async () => {
          if (await this.#saver.hasChanges()) await this.#checkpoint(signal);
        }),
      trickleDisks: async (signal) => {
        const bytes = await this.#whileRunning(() => this.#saver.trickleDisks(true, signal));
        if (bytes > 0) options.emit({ event: 'trickled', bytes, unsent: disks.bytes.unsent });
      },
      trickleMemory: (signal) =>
        this.#whileRunning(async () => {
          await this.#gatherMemory(signal);
          if (this.#isCheckpointAwaited) return;
          await this.#saver.trickleMemory(true, { signal, leastBytes: MEMORY_WORTH_TRICKLING });
        }),
      bytesToSave: () => this.#bytesToSave(),
      workspaceFolder: () => this.#workspaceFolder,
      pause: () => this.#guest.pause('vault'),
      resume: () => this.#guest.resume('vault'),
    });
  }

  #bytesToSave(): number {
    const { disks, hardware } = this.#parts;
    return disks.bytes.unsent + hardware.memory / 2 + SAVE_MARGIN;
  }

  /** This only makes the next resume faster, so it may not take room that the save needs. */
  async #gatherMemory(signal: AbortSignal): Promise<void> {
    const { vault } = this.#parts.options;
    // A vault that is itself on a server states no free space, and is spared.
    const freeBytes = (await vault.freeBytes().catch(() => undefined)) ?? 0;
    // What a save needs is only an estimate, so twice that stays free.
    const room = freeBytes - 2 * this.#bytesToSave();
    await this.#saver.gatherMemory(room, () => signal.aborted || this.#isCheckpointAwaited);
  }

  async #checkpoint(signal?: AbortSignal): Promise<Version> {
    this.#isCheckpointAwaited = false;
    const { version, pausedMs } = await this.#saver.checkpoint(signal);
    await this.#pruneCheckpoints();
    const { reference, addedBytes } = version;
    const message = `Checkpoint ${reference} added ${formatSize(addedBytes)}.`;
    this.#parts.options.emit({ event: 'checkpoint', version: reference, bytesWritten: addedBytes, pausedMs, message });
    return version;
  }

  async #pruneCheckpoints(): Promise<void> {
    const { vault, plan, checkpoints } = this.#parts.options;
    // The version is durable whatever happens here, and the next one tries again.
    await vault.pruneCheckpoints(plan.version.name, checkpoints?.keep ?? DEFAULT_KEPT_CHECKPOINTS).catch(() => {});
  }
}
