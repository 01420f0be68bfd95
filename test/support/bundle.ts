import { chmodSync } from 'node:fs';
import { join } from 'node:path';
import { build } from 'esbuild';
import { scratchFolder } from './scratch.ts';

/** Makes one file called `name` of a script and all that it imports, to be run inside an emulated PC. */
export async function bundled(script, name) {
  const outfile = join(scratchFolder(), name);
  const banner = {
    js: "import { createRequire as makeRequire } from 'node:module'; const require = makeRequire(import.meta.url);",
  };
  await build({ entryPoints: [script], bundle: true, platform: 'node', format: 'esm', banner, outfile });
  chmodSync(outfile, 0o755);
  return outfile;
}
