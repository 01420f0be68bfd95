// Runs the tools that parse an imported file, which may come from anyone: QEMU's, and the unpackers.
import { spawn } from 'node:child_process';
import { chown } from 'node:fs/promises';
import type { Writable } from 'node:stream';
import { SojournError } from '../../common/errors.ts';
import { KiB } from '../../common/sizes.ts';
import { tool } from '../../common/tools.ts';
import type { Account } from '../surroundings.ts';
import { openOutputChannel } from './output-channel.ts';
import { LIMITS } from './refusals.ts';
import type { Workbench } from './workbench.ts';

/**
 * A VM's files may be readable by their owner alone, and qemu-nbd opens them by name. So a decoder may read any file,
 * and write none.
 */
const READ_ANY_FILE = ['--inh-caps=-all,+dac_read_search', '--ambient-caps=+dac_read_search'];
const NOT_FOUND = 127;
const KEPT_COMPLAINTS = 4 * KiB;
const PACKAGE_OF: Record<string, string> = { bsdtar: 'libarchive-tools', xz: 'xz-utils' };

function confinement(user?: Account): string[] {
  const account = user ? [`--reuid=${user.uid}`, `--regid=${user.gid}`, '--clear-groups', ...READ_ANY_FILE] : [];
  return [...account, '--no-new-privs', '--pdeathsig=KILL', '--'];
}

/** It runs out of the terminal's process group, so that a tool ended by Ctrl-C is not taken for a damaged image. */
export function runDecoder(command: string[], user?: Account) {
  const prefix = user ? ['setpriv', ...confinement(user)] : [];
  return tool({ nothrow: true, detached: true })`exec ${[...prefix, ...command]}`;
}

export async function letDecoderWrite(path: string, user?: Account): Promise<void> {
  if (user) await chown(path, user.uid, user.gid);
}

export interface Unpacker {
  input: Writable;
  /** The pieces must not be changed. */
  output: AsyncIterable<Buffer>;
  /** Waits for its end. The status is null if a signal ended it. */
  result(): Promise<{ status: number | null; complaints: string }>;
}

/**
 * Starts a tool whose output is binary, which zx would collect as text. It has a cap on its memory and cannot write
 * a byte to any file. It is ended with the bench's stack.
 */
export async function startUnpacker([program = '', ...words]: string[], bench: Workbench): Promise<Unpacker> {
  const { stack, user, signal } = bench;
  const { writingEnd, pieces } = await openOutputChannel(stack);
  const caps = ['prlimit', `--data=${LIMITS.unpackerMemory}`, '--fsize=0', '--core=0', '--'];
  const child = spawn('setpriv', [...confinement(user), ...caps, program, ...words], {
    // The user's environment may hold a passphrase, or options such as XZ_OPT.
    env: { PATH: process.env.PATH, LC_ALL: 'C.UTF-8' },
    stdio: ['pipe', writingEnd, 'pipe'],
    detached: true,
    signal,
    killSignal: 'SIGKILL',
  });
  writingEnd.destroy();
  let complaints = '';
  child.stderr.setEncoding('utf8').on('data', (text: string) => {
    complaints = (complaints + text).slice(0, KEPT_COMPLAINTS);
  });
  // A tool that stops reading, or that cannot start, tells why by its status.
  child.stdin.on('error', () => {});
  child.on('error', () => {});
  const closed = new Promise<number | null>((resolve) => child.on('close', resolve));
  stack.defer(async () => {
    child.kill('SIGKILL');
    await closed;
  });

  async function result(): ReturnType<Unpacker['result']> {
    const status = await closed;
    signal?.throwIfAborted();
    if (status !== NOT_FOUND) return { status, complaints };
    const hint = `Install the Debian package ${PACKAGE_OF[program] ?? program}.`;
    throw new SojournError('tool-missing', `The tool ${program} is not installed.`, hint);
  }
  return { input: child.stdin, output: pieces, result };
}
