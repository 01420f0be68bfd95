import { execFileSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'uvu';
import * as assert from 'uvu/assert';
import { PROJECT } from '../../support/cli.ts';
import { scratchFolder } from '../../support/scratch.ts';

test("a tool does not run the user's .bashrc when no shell has started the command, as under sudo", () => {
  const home = scratchFolder();
  writeFileSync(join(home, '.bashrc'), 'echo Welcome\n');
  const script = `const { tool } = await import('./src/common/tools.ts');
    process.stdout.write(await tool\`echo one; exec bash -c 'echo two'\`.text());`;
  const options = { cwd: PROJECT, env: { PATH: process.env.PATH, HOME: home }, encoding: 'utf8' };
  assert.is(execFileSync(process.execPath, ['--input-type=module', '--eval', script], options), 'one\ntwo\n');
});

test.run();
