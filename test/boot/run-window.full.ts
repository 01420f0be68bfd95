// The VM on a real X server, which is then taken away.
import { test } from 'uvu';
import * as assert from 'uvu/assert';
import { colourShares } from '../support/guests/tiny-guest.ts';
import { counterIn } from '../support/guests/tiny-visit.ts';
import { testVault } from '../support/vault/vault.ts';
import { storeTinyGuest, testVisit } from '../support/guests/visit.ts';
import { eventually } from '../support/patience.ts';
import { startXServer } from '../support/pc/x-server.ts';

const [WIDTH, HEIGHT] = [1280, 800];

test('it shows in a window, and full screen after a resume; when the display dies, the disk is saved', async () => {
  using x = await startXServer(WIDTH, HEIGHT);
  const { env } = x;
  const redShare = async () => colourShares(await x.screenshot()).red;
  const shows = (wanted) => eventually(async () => (await redShare()) > 0.03 === wanted);
  const { vault } = await testVault();

  await using windowed = await testVisit(vault, await storeTinyGuest(vault), { display: { kind: 'window', env } });
  await windowed.ticks();
  await shows(true);
  // The guest's 4:3 picture is as high as the window, and a quarter of it is red.
  const picturePixels = 4 * (await redShare()) * WIDTH * HEIGHT;
  const windowHeight = Math.sqrt(picturePixels * (3 / 4));
  assert.ok(windowHeight > 630, `the window is ${windowHeight} pixels high`);
  const suspended = await windowed.visit.save();
  await windowed.visit.close();
  await shows(false);

  await using full = await testVisit(vault, suspended, {
    display: { kind: 'fullscreen', env, width: WIDTH, height: HEIGHT },
  });
  await shows(true);
  const flushed = (await full.ticks(2)).at(-1).disk;
  x[Symbol.dispose]();
  assert.is((await full.visit.ended).reason, 'crashed');
  assert.ok((await counterIn(vault, await full.visit.save())) >= flushed);
});

test.run();
