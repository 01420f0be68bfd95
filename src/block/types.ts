import type { BlockDevice, ByteSource } from '../common/devices.ts';
import type { Emit } from '../common/events.ts';
import type { WritableExport } from '../common/nbd/export.ts';
import type { Range } from '../common/ranges.ts';
import type { Draft, PartReader, Vault, Version } from '../vault/types.ts';

export interface CacheOptions {
  /** The most that the cache may hold. */
  maxBytes: number;
  /** A sparse file to create. Without one, the cache is in RAM. */
  file?: string;
  /** Seals the file under a key that is never stored, for a disk that is not itself encrypted. */
  encrypt?: boolean;
  /** The furthest to fetch ahead of a sequential reader. */
  maxAheadBytes?: number;
  emit?: Emit;
}

export interface FillOptions {
  /** What the last visit read; it is fetched first. */
  workingSet?: Range[];
  /** Whether to go on with the rest of the disk, in pack order. */
  everything: boolean;
  /** The fill rests for as long as this returns true. */
  isPaused?: () => boolean;
  onBytes?: (bytes: number) => void;
}

/** One disk of a version, fetched as the guest asks for it. Serve it with `serveNbd`. */
export interface DemandCache extends ByteSource {
  dataRanges(within?: Range): Promise<Range[]>;
  /**
   * Fetches ahead whenever the guest is not waiting. Await it first to copy everything before the guest starts. Never
   * rejects.
   */
  fill(options: FillOptions): Promise<void>;
  /** What the guest has read, in whole chunks, in the order of first use. */
  workingSet(): Range[];
  /** The same, sorted and merged. */
  readRanges(): Range[];
  /** Where the vault has failed to read the disk, from damage or a bad sector. Sorted and merged. */
  damagedRanges(): Range[];
  /** Goes on from a newer version of the disk, which differs only in `changed`. */
  rebase(source: PartReader, changed: Range[]): void;
  /** For a cache in RAM: from now on it keeps its chunks in a file, as if it had been opened with one. */
  useFile(options: Pick<CacheOptions, 'maxBytes' | 'encrypt'> & { file: string }): Promise<void>;
  /** Ends the fill and fails reads that still wait. The file stays. */
  close(): Promise<void>;
}

export interface LoggedDisksOptions {
  vault: Vault;
  /** The log's partition. If it is unplugged, a call must fail; the log then repeats all that was not flushed. */
  device: BlockDevice;
  base: Version;
  /** A cache over each disk of `base`, by part name. */
  disks: Record<string, DemandCache>;
  /**
   * Called when the log fills up; it must call `fold`. Guest writes may be waiting for it, so it must not pause the
   * guest, nor wait for anything that does. If it fails, writes that find no room get ENOSPC.
   */
  makeRoom: () => Promise<unknown>;
  emit?: Emit;
}

/** The disks of one VM, made writable by the log on the stick. */
export interface LoggedDisks {
  /** By part name, for `serveNbd`. */
  readonly exports: Record<string, WritableExport>;
  /** The bytes that a fold would pass to the vault now. */
  readonly changedBytes: number;
  /** Where a disk's bytes come from the log, not from the version beneath it. */
  changedRanges(part: string): Range[];
  /**
   * Writes all disks, as they are at one instant, into `draft`, calls `commit`, and frees that part of the log.
   * The guest may go on writing. After a failure nothing is lost, and it may be repeated.
   */
  fold(draft: Draft, commit: () => Promise<Version>, onBytes?: (bytes: number) => void): Promise<Version>;
  /** Ends the log once QEMU is gone. If all is folded it is marked finished; otherwise it is left for `recoverLog`. */
  close(): Promise<void>;
}
