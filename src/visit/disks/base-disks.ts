import { openDemandCache } from '../../block/demand-cache.ts';
import type { DemandCache } from '../../block/types.ts';
import { decodeWorkingSet, encodeWorkingSet } from '../../block/working-set.ts';
import { type Emit, trackProgress } from '../../common/events.ts';
import { type Range, splitRanges, totalLength } from '../../common/ranges.ts';
import { GiB, MiB } from '../../common/sizes.ts';
import { CHUNK_SIZE, type Vault, type Version } from '../../vault/types.ts';
import { descriptorPath } from '../../vm/command-line.ts';
import { diskParts } from '../../vm/hardware.ts';
import { freeBytesIn, namelessFile } from '../private-files.ts';
import type { VisitOptions } from '../types.ts';
import type { ByPart } from './working-disks.ts';

const RAM_CACHE = { least: 8 * MiB, most: 2 * GiB };
/**
 * A stick or a shared cache in front of a server answers quickly, which says nothing of what a wrong guess would cost.
 */
const AHEAD_WITH_SERVER = MiB;
const REMEMBERED_CHUNKS = (256 * MiB) / CHUNK_SIZE;

export async function readSmallPart(vault: Vault, version: Version, part: string): Promise<Buffer | undefined> {
  if (!(part in version.parts)) return undefined;
  const reader = await vault.read(version, part);
  return reader.read(0, reader.size);
}

/** Splits `room` among the disks by how much data each has. */
function sharesOf(version: Version, room: number): ByPart<number> {
  const parts = diskParts(version.parts);
  const weight = (part: string): number => (version.parts[part]?.storedBytes ?? 0) + MiB;
  const totalWeight = parts.reduce((sum, part) => sum + weight(part), 0);
  return Object.fromEntries(parts.map((part) => [part, Math.floor((room * weight(part)) / totalWeight)]));
}

/** The disks of the version that the visit started from, each behind a cache. */
export class BaseDisks {
  readonly caches: ByPart<DemandCache> = {};
  /** While this is set, `fill` leaves the stick and the cores to others. */
  isFillPaused = false;
  readonly #options: VisitOptions;
  #earlierUse: ByPart<Range[]> = {};
  #cachesAreFiles: boolean;

  private constructor(options: VisitOptions) {
    this.#options = options;
    this.#cachesAreFiles = options.workspace.kind === 'folder';
  }

  /** The caches get half of the workspace, or half of the spare RAM if there is none. */
  static async open(options: VisitOptions, spareMemory: number, resources: AsyncDisposableStack): Promise<BaseDisks> {
    const { vault, workspace, fetching, emit } = options;
    const { version } = options.plan;
    const maxAheadBytes = fetching?.sparing ? AHEAD_WITH_SERVER : undefined;
    const base = new BaseDisks(options);
    const inRam = Math.min(RAM_CACHE.most, Math.max(RAM_CACHE.least, spareMemory / 2));
    const room = workspace.kind === 'log' ? inRam : (await freeBytesIn(workspace.path)) / 2;
    for (const [part, maxBytes] of Object.entries(sharesOf(version, room))) {
      const place = workspace.kind === 'folder' && {
        file: descriptorPath(resources.use(await namelessFile(workspace.path)).fd),
        encrypt: !workspace.encrypted,
      };
      const cache = await openDemandCache(await vault.read(version, part), { maxBytes, maxAheadBytes, emit, ...place });
      base.caches[part] = resources.adopt(cache, () => cache.close());
    }
    return base;
  }

  /** Moves the caches from RAM to an encrypted folder. `fill` then has room for the whole disks. */
  async moveTo(folder: string): Promise<void> {
    const shares = sharesOf(this.#options.plan.version, (await freeBytesIn(folder)) / 2);
    for (const [part, cache] of Object.entries(this.caches)) {
      // The cache opens the file anew, and keeps it for as long as it needs it.
      await using file = await namelessFile(folder);
      await cache.useFile({ file: descriptorPath(file.fd), maxBytes: shares[part] ?? 0 });
    }
    this.#cachesAreFiles = true;
  }

  /** Fetches what the last visit read, then the rest if there is a disk to keep it on. Never fails. */
  async fill(emit?: Emit): Promise<void> {
    const { vault, plan, fetching } = this.#options;
    this.#earlierUse = await readSmallPart(vault, plan.version, 'working-set')
      .then((stored) => (stored ? decodeWorkingSet(stored) : {}))
      .catch(() => ({}));
    const caches = Object.entries(this.caches);
    const onBytes = emit && trackProgress(emit, 'Copying the disks', await this.#dataBytes().catch(() => 0));
    const isPaused = (): boolean => this.isFillPaused;
    for (const [part, cache] of caches) {
      await cache.fill({ workingSet: this.#earlierUse[part], everything: false, isPaused, onBytes });
    }
    const everything = this.#cachesAreFiles && (fetching?.copyFirst || !fetching?.sparing);
    if (everything) for (const [, cache] of caches) await cache.fill({ everything, isPaused, onBytes });
    onBytes?.(Infinity);
  }

  /**
   * What this visit read, then the start of what earlier ones did, so that a short visit does not forget how the guest
   * boots.
   */
  workingSet(): Buffer {
    const remembered = (part: string, cache: DemandCache): Range[] => {
      const now = cache.workingSet();
      const starts = new Set([...splitRanges(now, CHUNK_SIZE)].map(({ offset }) => offset));
      const earlier = splitRanges(this.#earlierUse[part] ?? [], CHUNK_SIZE).filter(({ offset }) => !starts.has(offset));
      return [...now, ...earlier.take(REMEMBERED_CHUNKS)];
    };
    return encodeWorkingSet(
      Object.fromEntries(Object.entries(this.caches).map(([part, cache]) => [part, remembered(part, cache)])),
    );
  }

  async #dataBytes(): Promise<number> {
    return totalLength((await Promise.all(Object.values(this.caches).map((cache) => cache.dataRanges()))).flat());
  }
}
