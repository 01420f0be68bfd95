// Arriving, leaving and disk speed. docs/benchmarks/visit.md has the method and the words that select rows.
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { targetChart } from './chart.ts';
import { RESULTS, benchmarkReport } from './report.ts';

const words = process.argv.slice(2);
const quick = words.includes('quick');
const report = benchmarkReport(quick ? 'visit-quick' : 'visit');

const ROWS = {
  'desktop-arrive': async () => (await import('./visit-desktop.ts')).addDesktopArrivalFigures(report),
  'desktop-leave': async () => (await import('./visit-desktop.ts')).addDesktopLeavingFigures(report),
  'desktop-idle': async () => (await import('./visit-desktop.ts')).addDesktopIdleFigure(report),
  'slow-check': async () => (await import('./visit-slow-check.ts')).addSlowCheckFigure(report),
  large: async () => (await import('./visit-leaving.ts')).addLargeMemoryFigure(report),
  arrive: async () => (await import('./visit-arriving.ts')).addArrivalFigures(report, quick),
  leave: async () => (await import('./visit-leaving.ts')).addLeavingFigures(report, quick),
  savings: async () => (await import('./visit-leaving.ts')).addSavingFigures(report, quick),
  guest: async () => (await import('./visit-guest-speed.ts')).addGuestSpeedFigures(report),
  reads: async () => (await import('./cold-reads.ts')).benchmarkColdReads(report, { quick }),
  transient: async () => (await import('./transient-figures.ts')).addWorkloadFigures(report),
  setup: async () => (await import('./transient-figures.ts')).addEarlySetupFigure(report),
};

const named = words.filter((word) => word !== 'quick');
const unknown = named.find((word) => !(word in ROWS));
if (unknown) {
  console.error(`There is no row "${unknown}". Choose from: ${Object.keys(ROWS).join(', ')}.`);
  process.exit(2);
}

// A run of some rows keeps the last figures of the others.
const results = join(RESULTS, quick ? 'visit-quick' : 'visit');
const { figures, add } = report;
if (named.length > 0 && existsSync(`${results}.json`))
  figures.push(...JSON.parse(readFileSync(`${results}.json`, 'utf8')).figures);
report.add = (what, ...rest) => {
  figures.splice(0, Infinity, ...figures.filter((figure) => figure.what !== what));
  add(what, ...rest);
  writeFileSync(`${results}.svg`, targetChart(figures));
};

for (const row of named.length > 0 ? named : Object.keys(ROWS)) await ROWS[row]();
