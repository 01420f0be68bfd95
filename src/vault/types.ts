import type { ByteSource } from '../common/devices.ts';
import type { Emit } from '../common/events.ts';
import type { Range } from '../common/ranges.ts';

export const PAGE_SIZE = 4096;
export const CHUNK_SIZE = 65536;

export type VersionKind = 'import' | 'fork' | 'save' | 'checkpoint' | 'recovered';

/** One saved state of a VM. */
export interface Version {
  /** Unique across vaults; a pushed copy keeps it. */
  id: string;
  name: string;
  /** The N of NAME@N. */
  number: number;
  /** NAME@N, or NAME@N.ID where two branches have the same number. `resolve` accepts it. */
  reference: string;
  /** No version of this name in this vault descends from it. Two heads are two branches. */
  head: boolean;
  parent: string | null;
  /**
   * The last ancestor on each earlier line, nearest first, so that descent is known when the versions between
   * are gone.
   */
  lineage: string[];
  /** The same in short, for the lines that `lineage` has no room for. See lineage.ts. */
  olderLineage?: string;
  /** The id of the VM's first version. */
  origin: string;
  kind: VersionKind;
  state: 'off' | 'suspended';
  /** ISO 8601, only ever shown: a borrowed PC's clock may be wrong. */
  date: string;
  addedBytes: number;
  /** JSON that the vault stores and never interprets. */
  hardware: unknown;
  /** Disks, memory and the smaller pieces of state, by name. */
  parts: Record<string, { size: number; storedBytes: number }>;
}

export interface CommitDetails extends Pick<Version, 'kind' | 'state' | 'hardware'> {
  /** Parts that the draft keeps, but this version does not get. */
  omit?: string[];
  /** A version of another vault to take as the parent, as when a save goes to a second drive. */
  follows?: Version;
}

/** One part of a version. Every byte returned has been authenticated. */
export interface PartReader extends ByteSource {
  /** The buffer is the caller's own, who may change or free it. */
  read(offset: number, length: number): Promise<Buffer>;
  /** Fills `into` with these whole chunks, end to end. Those that lie close in the packs take one request. */
  readChunks(chunks: number[], into: Buffer): Promise<void>;
  /** The merged ranges that may hold other bytes than zeros. Reads only maps. */
  dataRanges(within?: Range): Promise<Range[]>;
  /** The same bytes, in batches of a few MiB, ordered as they lie in the packs. */
  batchesInPackOrder(): AsyncIterable<Range[]>;
  /** Writes the data ranges into an open file that reads as zeros, on all cores. */
  copyTo(fd: number, onBytes?: (bytes: number) => void): Promise<void>;
}

export interface PartUpdate {
  /** The part's new content and size. It is read in whole chunks, but only around `changed`. */
  source: ByteSource;
  /** An open file with the same bytes as `source` at the same offsets. All cores then read it directly. */
  fd?: number;
  signal?: AbortSignal;
  /** Where it may differ from what the draft holds. Pages that turn out equal cost nothing. */
  changed: Range[];
  /** Ranges that become zeros without being read. They win over `changed`. */
  zeroed?: Range[];
  /** Numbers of chunks. Those that are stored come first and in this order, so that they can be read in one sweep. */
  order?: number[];
  /** Stores each chunk that it reads whole, even if the vault has it already. */
  anew?: boolean;
  /** Reads the stored data that the part would share, and stores again whatever is damaged or only in another vault. */
  verify?: boolean;
  /** It follows straight on an update that verified, so the vault's packs need not be listed again. */
  continues?: boolean;
  onBytes?: (bytes: number) => void;
}

/** The next version of a VM, built up over time. Nothing of it is visible before `commit`. */
export interface Draft {
  /** A failed update or commit may be repeated, and loses nothing. */
  update(part: string, update: PartUpdate): Promise<void>;
  /** Replaces a small part whole. */
  setBytes(part: string, data: Buffer): Promise<void>;
  remove(part: string): void;
  /** The part as the draft holds it now, unaffected by later updates. */
  read(part: string): Promise<PartReader>;
  /**
   * Lets later updates store a page that equals one in these ranges of `part` as a reference to it.
   * `copy` is a faster place than the vault to read the part from; chunks in which it differs are read from the vault.
   */
  sharePages(part: string, ranges: Range[], copy?: ByteSource): Promise<void>;
  /** Makes a durable version. The draft goes on, with that version as its parent. */
  commit(details: CommitDetails): Promise<Version>;
  /**
   * Forgets all that came after its last commit, or its base. This is the way on after `lock-lost`, which says that
   * some of that is gone: the caller then offers its changes again.
   */
  rewind(): Promise<void>;
  /** Until this, or the vault's `close`, its base and its last version cannot be removed and gc spares its data. */
  close(): void;
}

export interface GcResult {
  freedBytes: number;
  /** Packs left as they are, because something in them that is needed does not authenticate. */
  damagedPacks: number;
}

export interface CheckResult {
  checkedBytes: number;
  /** One sentence each. Empty when the vault is sound. */
  damage: string[];
  /** References of the versions that cannot be read whole. */
  affected: string[];
  /** References of the versions that rely on a remote or an upstream vault for some of their data. */
  partial: string[];
  /** Those of `partial` whose data was not all seen, because the other vault could not be asked. */
  unconfirmed: string[];
  /** Why it could not. */
  unconfirmedBecause?: string;
  /** What `repair` put right. */
  repaired: string[];
}

/** An unlocked vault. */
export interface Vault {
  readonly id: string;
  /** Stored bytes moved since it was opened. */
  readonly traffic: { bytesRead: number; bytesWritten: number };
  /** Oldest first; of one VM, or of all. */
  versions(name?: string): Promise<Version[]>;
  /** Finds NAME or NAME@N. */
  resolve(reference: string): Promise<Version>;
  read(version: Version, part: string): Promise<PartReader>;
  /** Starts with the parts of `base`, or with none. */
  draft(name: string, base?: Version, emit?: Emit): Promise<Draft>;
  /** A new VM that shares all the data of `version`. Fails with `damaged` if some of that is missing. */
  fork(version: Version, name: string): Promise<Version>;
  /** Fails with `version-in-use` for a pinned version or the base of an open draft. `gc` then frees the space. */
  remove(versions: Version[]): Promise<void>;
  /** Keeps a version from `remove` and retention until the function returned is called. */
  pin(version: Version): () => void;
  /** Retention: removes all but the newest `keep` checkpoints of a VM, sparing heads and versions in use. */
  pruneCheckpoints(name: string, keep: number): Promise<Version[]>;
  /** May be called while drafts are open. */
  gc(emit?: Emit, signal?: AbortSignal): Promise<GcResult>;
  check(options?: { repair?: boolean; emit?: Emit; signal?: AbortSignal }): Promise<CheckResult>;
  changePassphrase(passphrase: string): Promise<void>;
  /** Small named secrets, such as Wi-Fi passwords. The newest value wins; a damaged one is unset, with a warning. */
  readNote(name: string): Promise<unknown>;
  writeNote(name: string, value: unknown): Promise<void>;
  /** A 32-byte key for another purpose, such as the write log. It survives a change of passphrase. */
  deriveKey(purpose: string): Buffer;
  freeBytes(): Promise<number | undefined>;
  close(): Promise<void>;
}
