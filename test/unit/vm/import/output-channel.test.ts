import { setTimeout as sleep } from 'node:timers/promises';
import { test } from 'uvu';
import * as assert from 'uvu/assert';
import { MiB } from '../../../../src/common/sizes.ts';
import { openOutputChannel } from '../../../../src/vm/import/output-channel.ts';
import { seeded } from '../../../support/random.ts';

test('data and zeros come out as they went in, and a reader that waits holds the writer back', async () => {
  await using stack = new AsyncDisposableStack();
  const { writingEnd, pieces } = await openOutputChannel(stack);
  const random = seeded('channel');
  const runs = Array.from({ length: 40 }, (_, nth) => (nth % 2 ? random.bytes : Buffer.alloc)(random.int(1, MiB)));
  const sent = Buffer.concat(runs);
  writingEnd.end(sent);
  await sleep(200);
  assert.not(writingEnd.writableFinished);
  assert.ok(Buffer.concat(await Array.fromAsync(pieces)).equals(sent));
  writingEnd.destroy();
});

test.run();
