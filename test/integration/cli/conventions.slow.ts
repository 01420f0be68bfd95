// What holds for every command: help, version, wrong use, colour and progress.
import { mkdirSync, readFileSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'uvu';
import * as assert from 'uvu/assert';
import manifest from '../../../package.json' with { type: 'json' };
import { tool } from '../../../src/common/tools.ts';
import { PROJECT, sojourn, sojournOk } from '../../support/cli.ts';
import { scratchFolder } from '../../support/scratch.ts';

const ESCAPE = '\x1b';

async function inTerminal(command, variables = {}) {
  const env = { PATH: process.env.PATH, TERM: 'xterm', ...variables };
  return (await tool({ env, cwd: PROJECT, nothrow: true })`script --quiet --command ${command} /dev/null`).stdout;
}

test('every command has help with an example of itself, and a row in the manual', async () => {
  const verbs = [...(await sojournOk(['--help'])).matchAll(/^ {2}(?!help|sojourn)([a-z]+) /gm)].map(([, verb]) => verb);
  const manual = readFileSync(join(PROJECT, 'docs/commands.md'), 'utf8');
  assert.ok(verbs.includes('build') && verbs.includes('pull'), String(verbs));
  for (const verb of verbs) {
    assert.match(await sojournOk([verb, '--help']), new RegExp(`^Example:\\n[^]*sojourn ${verb}\\b`, 'm'));
    assert.match(manual, new RegExp(`^\\| .*\`${verb}[ \`]`, 'm'));
  }
});

test('--version prints the version', async () => {
  assert.is(await sojournOk(['--version']), `${manifest.version}\n`);
});

test('a mistyped verb or option gets a suggestion, and exits with 2', async () => {
  for (const [words, suggestion] of [
    [['falsh'], 'flash'],
    [['scan', '--min-extnet', '4M'], '--min-extent'],
  ]) {
    const { status, stdout, stderr } = await sojourn(words);
    assert.equal([status, stdout], [2, '']);
    assert.match(stderr, `Did you mean ${suggestion}?`);
  }
});

test('a failure is coloured only in a terminal, and not under NO_COLOR', async () => {
  const words = ['verify', 'absent.img', '--image', 'absent.img'];
  const command = `src/cli/launch.js ${words.join(' ')}`;
  const outputs = [
    await inTerminal(command),
    await inTerminal(command, { NO_COLOR: '1' }),
    (await sojourn(words)).stderr,
  ];
  for (const output of outputs) assert.match(output, 'absent.img');
  assert.equal(
    outputs.map((output) => output.includes(ESCAPE)),
    [true, false, false],
  );
});

test('progress is a bar in a terminal, and plain lines without one', async () => {
  const script = join(scratchFolder(), 'progress.mjs');
  writeFileSync(
    script,
    `import { reporter } from ${JSON.stringify(join(PROJECT, 'src/cli/output.ts'))};
    let now = 0;
    performance.now = () => now;
    const emit = reporter();
    for (; now <= 10_000; now += 1000)
      emit({ event: 'progress', task: 'Copying', done: now, total: 10_000, unit: 'items' });`,
  );
  assert.match(await inTerminal(`'${process.execPath}' '${script}'`), /Copying █+░+ 50%/);
  assert.is((await tool`${process.execPath} ${script}`).stderr, 'Copying: 60%, 4 s left\n');
});

test('on a machine that is too old, the set-up and the build say so before they do anything', async () => {
  const [tools, folder] = [scratchFolder(), join(scratchFolder(), 'work')];
  mkdirSync(folder);
  writeFileSync(join(tools, 'dpkg-query'), '#!/bin/sh\nprintf 1.20.13\n', { mode: 0o755 });
  const options = {
    cwd: folder,
    env: { ...process.env, PATH: `${tools}:${process.env.PATH}`, XDG_CACHE_HOME: join(tools, 'cache') },
  };
  const setUp = await tool({ ...options, nothrow: true })`${process.execPath} ${join(PROJECT, 'build/setup.js')} build`;
  for (const { status, exitCode, stderr } of [setUp, await sojourn(['build'], options)]) {
    assert.is(exitCode ?? status, 1);
    assert.match(stderr, /older than Debian 12\.\sSojourn builds on Debian 12 or later/);
  }
  assert.equal(readdirSync(folder), []);
});

test("npm's scripts get to Node 24 in a fresh clone, where the shell has remembered the older one", async () => {
  for (const name of ['test', 'test:unit', 'test:full', 'bench']) {
    const [folder, system] = [scratchFolder(), scratchFolder()];
    const installing = `[ "$1" = build/setup.js ] && mkdir -p node_modules/.bin &&
      ln -s /bin/true node_modules/.bin/node`;
    writeFileSync(join(system, 'node'), `#!/bin/sh\n${installing}\n`, { mode: 0o755 });
    const env = { PATH: `${folder}/node_modules/.bin:${system}:/usr/bin:/bin` };
    assert.ok((await tool({ cwd: folder, env, nothrow: true })`sh -c ${manifest.scripts[name]}`).ok, name);
  }
});

test.run();
