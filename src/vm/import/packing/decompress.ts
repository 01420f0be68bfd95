// gzip, xz, zstd and bzip2, through Debian's tools.
import { pipeline } from 'node:stream/promises';
import { text } from 'node:stream/consumers';
import type { SojournError } from '../../../common/errors.ts';
import { trackProgress } from '../../../common/events.ts';
import { MiB, formatSize } from '../../../common/sizes.ts';
import { printable } from '../../../common/text.ts';
import { startUnpacker } from '../decoder.ts';
import type { Compression } from '../identify.ts';
import { LIMITS, UNPACK_YOURSELF, damaged, overLimit, truncated, unpacksTooLarge } from '../refusals.ts';
import { type SourceFile, piecesOf } from '../source-file.ts';
import type { Workbench } from '../workbench.ts';

const COMMANDS: Record<Compression, string[]> = {
  gzip: ['gzip'],
  // xz uses as many of these threads as fit into this much memory, and at least one.
  xz: ['xz', '--threads=4', '--memlimit-mt-decompress=96MiB'],
  zstd: ['zstd', `--memory=${LIMITS.dictionary / MiB}MB`],
  bzip2: ['bzip2'],
};

/** The tools that can tell a file's unpacked size without unpacking it, and where they print it. */
const SIZE_QUERIES: Partial<Record<Compression, [command: string[], size: RegExp]>> = {
  xz: [['xz', '--robot', '--list'], /^totals\t\d+\t\d+\t\d+\t(\d+)/m],
  zstd: [['zstd', '--list', '--verbose'], /^Decompressed Size:.*?(\d+) B\)?$/m],
};

/** A signature after the compressed data is short. More than this is data that the tool did not understand. */
const MAX_TRAILER = 4 * MiB;

export function explainUnpacker(name: string, complaints: string): SojournError {
  if (/allocate|too much memory|out of memory|no memory|memory usage limit/i.test(complaints)) {
    return overLimit(name, `needs more than ${formatSize(LIMITS.unpackerMemory)} of memory to unpack`, UNPACK_YOURSELF);
  }
  if (/unexpected end|ends unexpectedly|premature end|truncated/i.test(complaints)) {
    return truncated(name, 'its compressed data ends early');
  }
  const said = printable(complaints.trim().split('\n')[0] ?? '').slice(0, 200);
  return damaged(name, `it cannot be unpacked (${said || 'the unpacker crashed'})`);
}

/** The unpacked size that the file states, if it does. */
export async function statedSize(file: SourceFile, kind: Compression, bench: Workbench): Promise<number | undefined> {
  const query = SIZE_QUERIES[kind];
  if (!query || file.start > 0) return undefined;
  const [command, pattern] = query;
  const lister = await startUnpacker([...command, '--', file.path], bench);
  const size = pattern.exec(await text(lister.output))?.[1];
  await lister.result();
  return size === undefined ? undefined : Number(size);
}

/** The bytes of `parts`, one after the other, with progress. */
export async function* joined(parts: SourceFile[], bench: Workbench): AsyncGenerator<Buffer> {
  const total = parts.reduce((sum, part) => sum + part.size, 0);
  const advance = trackProgress(bench.emit, `Unpacking ${printable(parts[0]?.name ?? '')}`, total);
  for (const part of parts) {
    for await (const piece of piecesOf(part, bench.signal)) {
      yield piece;
      advance(piece.length);
    }
  }
}

/** Only the end of the iteration says that the bytes were right, since the checksum comes last. */
export async function* decompress(
  parts: [SourceFile, ...SourceFile[]],
  kind: Compression,
  limit: number,
  bench: Workbench,
): AsyncGenerator<Buffer> {
  const [{ name }] = parts;
  const unpacker = await startUnpacker([...COMMANDS[kind], '--decompress', '--stdout'], bench);
  let unfed = parts.reduce((sum, part) => sum + part.size, 0);
  let readFailure: unknown;
  async function* input(): AsyncGenerator<Buffer> {
    try {
      for await (const piece of joined(parts, bench)) {
        unfed -= piece.length;
        yield piece;
      }
    } catch (error) {
      readFailure = error;
    }
  }
  // The pipe breaks when the tool ends early; its status then says why.
  const fed = pipeline(input, unpacker.input).catch(() => {});

  let size = 0;
  for await (const piece of unpacker.output) {
    size += piece.length;
    if (size > limit) throw unpacksTooLarge(name, limit);
    yield piece;
  }
  const { status, complaints } = await unpacker.result();
  await fed;
  if (readFailure) throw readFailure;
  const endsWithTrailer = kind === 'gzip' && status === 2 && /trailing garbage/.test(complaints);
  if (status !== 0 && !endsWithTrailer) throw explainUnpacker(name, complaints);
  if (unfed > MAX_TRAILER) throw damaged(name, 'much of it lies after the end of its compressed data');
}
