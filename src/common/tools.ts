import { spawn } from 'node:child_process';
import { $, ProcessOutput } from 'zx/core';
import { SojournError, errorMessage } from './errors.ts';
import { printable } from './text.ts';

/** The shell's exit status. */
const COMMAND_NOT_FOUND = 127;
/** A tool's last lines are those that name the cause. */
const LINES_QUOTED = 3;

// An ordinary user's PATH lacks the folders that hold the disk tools, and their output is parsed in English.
process.env.PATH = `${process.env.PATH ?? '/usr/bin:/bin'}:/usr/sbin:/sbin`;
// Node's pipes are sockets. A bash with one as its input and no shell above it, as under sudo or cron, takes itself for
// a remote login and runs ~/.bashrc. That is slow, and what it prints would be taken for the tool's output.
process.env.SHLVL = '1';

/** A tool may exit before its input is written. Its status tells why; the broken pipe must not end this process. */
const spawnTolerantly = ((...parameters: Parameters<typeof spawn>) => {
  const child = spawn(...parameters);
  child.stdin?.on('error', () => {});
  return child;
}) as typeof spawn;

/** zx's `$` for external tools: silent, with no standard input unless given. Its output is text, never binary. */
export const tool = $({
  quiet: true,
  env: { ...process.env, LC_ALL: 'C.UTF-8' },
  input: Buffer.alloc(0),
  spawn: spawnTolerantly,
});

/** Any failure as a sentence and a next step, without a stack trace. */
export function explain(error: unknown): SojournError {
  if (error instanceof SojournError) return error;
  const failure = (code: string, message: string, hint: string): SojournError =>
    new SojournError(code, message, hint, { cause: error });
  if (!(error instanceof ProcessOutput)) {
    return failure('unexpected', errorMessage(error), 'Try again; if it repeats, report this message.');
  }
  const said = error.stderr.trim().split('\n').slice(-LINES_QUOTED).map(printable).join(' ');
  const missing = /(\S+): (?:command )?not found/.exec(said)?.[1];
  if (missing && error.exitCode === COMMAND_NOT_FOUND) {
    const hint = 'Install the Debian package that provides it.';
    return failure('tool-missing', `The tool ${missing} is not installed.`, hint);
  }
  const cause = said || `exit status ${error.exitCode ?? error.signal}`;
  return failure('tool-failed', `A tool failed: ${cause}`, 'Remove the cause that it names, then try again.');
}
