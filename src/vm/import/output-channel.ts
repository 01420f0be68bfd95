// An unpacked disk is mostly zeros. Read from an ordinary pipe, every 64 KiB of them would get a new buffer, and
// collecting those takes longer than the unpacking. This channel reads into one buffer, and copies out only data.
import { once } from 'node:events';
import { type Socket, connect, createServer } from 'node:net';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import { KiB } from '../../common/sizes.ts';
import { isZero } from '../../common/zeros.ts';
import { privateFolder } from '../private-folder.ts';

const LARGEST_PIECE = 256 * KiB;
const PIECES_AHEAD = 16;
const ZEROS = Buffer.alloc(LARGEST_PIECE);

export interface OutputChannel {
  /** The tool's standard output. Destroy it once the tool has started, or `pieces` never ends. */
  writingEnd: Socket;
  /** These must not be changed: the pieces of zeros all share their bytes. */
  pieces: AsyncIterable<Buffer>;
}

/** The channel is closed with `stack`. */
export async function openOutputChannel(stack: AsyncDisposableStack): Promise<OutputChannel> {
  await using briefly = new AsyncDisposableStack();
  const path = join(await privateFolder(briefly), 'output');
  const server = createServer({ pauseOnConnect: true }).listen(path);
  briefly.defer(() => void server.close());
  await once(server, 'listening');

  const pieces = new Readable({ objectMode: true, highWaterMark: PIECES_AHEAD, read: () => readingEnd.resume() });
  const buffer = Buffer.allocUnsafeSlow(LARGEST_PIECE);
  /** Returning false pauses the socket. */
  const callback = (length: number): boolean => {
    const data = buffer.subarray(0, length);
    return pieces.push(isZero(data) ? ZEROS.subarray(0, length) : Buffer.from(data));
  };
  const readingEnd: Socket = connect({ path, onread: { buffer, callback } });
  readingEnd.on('end', () => pieces.push(null));
  readingEnd.on('error', (error) => pieces.destroy(error));
  stack.defer(() => {
    readingEnd.destroy();
    pieces.destroy();
  });

  const [writingEnd] = (await once(server, 'connection')) as [Socket];
  return { writingEnd, pieces };
}
