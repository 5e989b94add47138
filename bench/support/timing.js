import { cpus, totalmem } from 'node:os';

export function median(values) {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(values.length - 1) >> 1] + sorted[values.length >> 1]) / 2;
}

/** The seconds that `work` takes. */
export async function timed(work) {
  const start = performance.now();
  await work();
  return (performance.now() - start) / 1000;
}

/** Runs two measurements in turn, swapping which goes first. No pair starts after `seconds`. Returns the two lists. */
export async function alternate(pairs, first, second, seconds = Infinity) {
  const results = [[], []];
  const end = performance.now() + seconds * 1000;
  for (let pair = 0; pair < pairs && performance.now() < end; pair++) {
    for (const side of pair % 2 === 0 ? [0, 1] : [1, 0]) results[side].push(await [first, second][side]());
  }
  return results;
}

export const spread = (values) =>
  `${median(values).toFixed(2)} (${Math.min(...values).toFixed(2)}–${Math.max(...values).toFixed(2)})`;
export const row = (...cells) => console.log(`| ${cells.join(' | ')} |`);

export function table(title, ...columns) {
  console.log(`\n${title}\n`);
  row(...columns);
  row(...columns.map(() => '---'));
}

export const machine = () =>
  `${cpus().length} cores of ${cpus()[0].model}, ${Math.round(totalmem() / 2 ** 30)} GiB, Node ${process.version}`;
