import { errorCode } from '../common/errors.ts';
import type { Emit } from '../common/events.ts';
import { type Range, subtractRanges } from '../common/ranges.ts';
import { MiB } from '../common/sizes.ts';
import { isDamage } from '../vault/errors.ts';
import { CHUNK_SIZE, type Draft, type Vault, type Version } from '../vault/types.ts';
import { type Hardware, type Suspension, changeHardware } from '../vm/hardware.ts';
import type { BaseDisks } from './disks/base-disks.ts';
import { guestFreeSpace } from './disks/guest-free-space.ts';
import type { ByPart, WorkingDisks } from './disks/working-disks.ts';
import { type Loss, describeRescueLosses, inheritedDamageWarning } from './losses.ts';
import type { MachineFiles } from './machine-files.ts';
import { FIRST_TOUCHED_PART, encodeOrderRecord } from './memory/first-touched.ts';
import { Gathering } from './memory/gathering.ts';
import type { LazyMemory } from './memory/lazy-memory.ts';
import { MemorySaver, type TrickleOptions } from './memory/memory-saver.ts';
import { copyDisks, wholeChunksOf } from './saving/copy-disks.ts';
import { PageSharer } from './saving/page-sharer.ts';

export interface SaverSetup {
  vault: Vault;
  version: Version;
  draft: Draft;
  hardware: Hardware;
  files: MachineFiles;
  lazyMemory: LazyMemory | undefined;
  base: BaseDisks;
  disks: WorkingDisks;
  emit: Emit;
}

/** How the guest was left. */
export type Outcome =
  { reason: 'shutdown' | 'crashed' } | { reason: 'suspended'; deviceState: Buffer; suspension: Suspension };

const SUSPENDED_PARTS = ['memory', 'device-state', FIRST_TOUCHED_PART];
// Reading a guest's allocation maps takes longer than saving this much.
const WORTH_FINDING_UNUSED = 4 * MiB;

/** Turns the state of a visit into versions. One call at a time. */
export class Saver {
  /** What the last `saveElsewhere` could not read. */
  losses: Loss[] = [];
  readonly #setup: SaverSetup;
  #memory: MemorySaver;
  #gathering: Gathering;
  readonly #pageSharer: PageSharer;
  #committedSmallParts: ByPart<Buffer>;
  #unused: ByPart<Range[]> | undefined;
  #newest: Version;
  /** Whether the draft may have lost the memory that the visit started with. */
  #wasRewound = false;

  constructor(setup: SaverSetup, smallParts: ByPart<Buffer>) {
    this.#setup = setup;
    this.#pageSharer = new PageSharer(setup);
    const memory = new MemorySaver(setup.files.memory, setup.hardware.memory, setup.draft);
    setup.lazyMemory?.on('chunk', (chunk, data) => memory.noteInDraft(chunk, data));
    this.#memory = memory;
    this.#gathering = new Gathering(setup.lazyMemory?.order.gathered ?? []);
    this.#committedSmallParts = smallParts;
    this.#newest = setup.version;
  }

  async hasChanges(): Promise<boolean> {
    if (await this.#setup.disks.hasChanges()) return true;
    return Object.entries(await this.#setup.files.readSmallParts()).some(
      ([part, data]) => !this.#committedSmallParts[part]?.equals(data),
    );
  }

  async trickleDisks(settledOnly: boolean, signal?: AbortSignal): Promise<number> {
    const { disks, draft } = this.#setup;
    const bytes = await this.#outlastingLostLock(() => disks.trickle(draft, settledOnly, signal));
    await this.#pageSharer.share();
    return bytes;
  }

  async trickleMemory(settledOnly: boolean, options?: TrickleOptions): Promise<number> {
    // Memory that has not been loaded reads as zeros.
    if (this.#setup.lazyMemory?.absent.size) return 0;
    return this.#outlastingLostLock(() => this.#memory.trickle(settledOnly, options));
  }

  /**
   * Stores the memory that the guest needed first side by side, if that is worth it and fits into `room` bytes. After
   * it has given way, the next call goes on from there.
   */
  async gatherMemory(room: number, shouldGiveWay: () => boolean): Promise<void> {
    const { lazyMemory, emit } = this.#setup;
    // Memory that has not been loaded reads as zeros.
    if (!lazyMemory || lazyMemory.absent.size > 0) return;
    await this.#outlastingLostLock(async () => {
      const due = this.#gathering.due(lazyMemory.firstTouched);
      const bytes = due.length * CHUNK_SIZE;
      if (bytes === 0 || bytes > room) return;
      for await (const stored of this.#memory.gather(due)) {
        this.#gathering.noteStored(stored);
        if (shouldGiveWay()) return;
      }
      emit({ event: 'memory-gathered' });
    });
  }

  checkpoint(signal?: AbortSignal): Promise<{ version: Version; pausedMs: number }> {
    const { draft, disks, hardware } = this.#setup;
    // The memory that has been sent ahead stays in the draft, but belongs to no instant.
    const details = {
      kind: 'checkpoint',
      state: 'off',
      hardware: changeHardware(hardware),
      omit: SUSPENDED_PARTS,
    } as const;
    const commit = async (): Promise<Version> => {
      this.#newest = await this.#commit(draft, details);
      return this.#newest;
    };
    return this.#outlastingLostLock(() => disks.checkpoint(draft, commit, signal));
  }

  async save(outcome: Outcome): Promise<Version> {
    const version = await this.#outlastingLostLock(() => this.#saveChanges(outcome));
    // The version is durable by now, so a failure here must not look like a failed save.
    const inherited = await this.#inheritedDamage().catch(() => []);
    if (inherited.length > 0) this.#setup.emit(inheritedDamageWarning(version.reference, inherited));
    return version;
  }

  /** The damage that this visit has come across, and that the guest has not written over. */
  async #inheritedDamage(): Promise<Loss[]> {
    const { base, disks } = this.#setup;
    const losses: Loss[] = [];
    for (const [part, cache] of Object.entries(base.caches)) {
      if (cache.damagedRanges().length === 0) continue;
      const remaining = subtractRanges(cache.damagedRanges(), await disks.ownRanges(part));
      losses.push(...remaining.map((range) => ({ part, ...range })));
    }
    return losses;
  }

  /**
   * A gc may take what was sent ahead while the lock has lapsed. The workspace still has it all, so it is sent again.
   */
  async #outlastingLostLock<Result>(work: () => Promise<Result>): Promise<Result> {
    try {
      return await work();
    } catch (error) {
      if (errorCode(error) !== 'lock-lost') throw error;
    }
    const { draft, disks, files, hardware } = this.#setup;
    disks.forgetSent();
    this.#memory = new MemorySaver(files.memory, hardware.memory, draft);
    this.#gathering = new Gathering([]);
    this.#wasRewound = true;
    await draft.rewind();
    return work();
  }

  async #saveChanges(outcome: Outcome): Promise<Version> {
    const { draft, disks, base } = this.#setup;
    const unused = await this.#findUnused(outcome);
    return disks.finish(draft, unused, async () => {
      for (const [part, source] of Object.entries(base.caches)) {
        // What earlier visits stored there can go too, where that takes no reading.
        const zeroed = wholeChunksOf(unused[part] ?? []);
        if (zeroed.length > 0) await draft.update(part, { source, changed: [], zeroed });
      }
      if (outcome.reason === 'suspended') await this.#pageSharer.share();
      const savable = this.#wasRewound ? await this.#withWholeMemory(outcome) : outcome;
      return this.#commitOutcome(draft, this.#memory, savable);
    });
  }

  /** Offers every byte that can be read to another vault, which stores those that it lacks. */
  async saveElsewhere(vault: Vault, outcome: Outcome): Promise<Version> {
    const { version, files, hardware, emit } = this.#setup;
    const unused = await this.#findUnused(outcome);
    // Pulled back, it must be the VM's newest version, even if this visit began from an older one.
    const known = await this.#setup.vault.versions(version.name).catch(() => []);
    const follows = { ...this.#newest, number: Math.max(this.#newest.number, ...known.map(({ number }) => number)) };
    const draft = await vault.draft(version.name, undefined, emit);
    try {
      const missing = await copyDisks(this.#setup, draft, unused);
      const memory = new MemorySaver(files.memory, hardware.memory, draft);
      const saved = await this.#commitOutcome(draft, memory, await this.#withWholeMemory(outcome), follows);
      this.losses = missing;
      if (missing.length > 0) {
        emit({ event: 'rescue-incomplete', version: saved.reference, missing, message: describeRescueLosses(missing) });
      }
      return saved;
    } finally {
      draft.close();
    }
  }

  /**
   * For a draft that lacks the memory which the guest never loaded. If that is damaged, only the disks can be saved.
   */
  async #withWholeMemory(outcome: Outcome): Promise<Outcome> {
    const { lazyMemory, files, emit } = this.#setup;
    try {
      if (outcome.reason === 'suspended') await lazyMemory?.completeInto(files.memory, { mayGiveUp: true });
      return outcome;
    } catch (error) {
      if (!isDamage(error)) throw error;
      const message =
        "The VM's memory is damaged in the vault, so only its disks are saved. It boots as after a power cut.";
      emit({ event: 'warning', code: 'vault-damaged', message });
      return { reason: 'crashed' };
    }
  }

  async #commitOutcome(draft: Draft, memory: MemorySaver, outcome: Outcome, follows?: Version): Promise<Version> {
    const hardware = changeHardware(this.#setup.hardware);
    if (outcome.reason !== 'suspended') {
      return this.#commit(draft, {
        kind: outcome.reason === 'crashed' ? 'recovered' : 'save',
        state: 'off',
        hardware,
        omit: SUSPENDED_PARTS,
        follows,
      });
    }
    const { lazyMemory, emit } = this.#setup;
    const { gathered } = this.#gathering;
    await memory.save(emit, { absent: lazyMemory?.absent, order: gathered });
    if (lazyMemory) {
      await draft.setBytes(FIRST_TOUCHED_PART, encodeOrderRecord({ firstTouched: lazyMemory.firstTouched, gathered }));
    }
    await draft.setBytes('device-state', outcome.deviceState);
    return this.#commit(draft, {
      kind: 'save',
      state: 'suspended',
      hardware: { ...this.#setup.hardware, suspension: outcome.suspension },
      follows,
    });
  }

  async #commit(draft: Draft, details: Parameters<Draft['commit']>[0]): Promise<Version> {
    const smallParts = await this.#setup.files.readSmallParts();
    for (const [part, data] of Object.entries(smallParts)) await draft.setBytes(part, data);
    await draft.setBytes('working-set', this.#setup.base.workingSet());
    const version = await draft.commit(details);
    this.#committedSmallParts = smallParts;
    return version;
  }

  /** Free blocks and swap; only a guest that has shut down is sure not to need them. */
  async #findUnused({ reason }: Outcome): Promise<ByPart<Range[]>> {
    const { disks } = this.#setup;
    if (reason !== 'shutdown') return {};
    await disks.hasChanges();
    if (disks.bytes.written < WORTH_FINDING_UNUSED) return {};
    this.#unused ??= await disks.view(async (live) => {
      const found = await guestFreeSpace(Object.values(live)).catch(() => []);
      return Object.fromEntries(Object.keys(live).map((part, index) => [part, found[index] ?? []]));
    });
    return this.#unused;
  }
}
