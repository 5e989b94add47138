import { cpus, totalmem } from 'node:os';

export const median = (values) => values.toSorted((a, b) => a - b)[(values.length - 1) >> 1];

/** The seconds that `work` takes. */
export async function timed(work) {
  const start = performance.now();
  await work();
  return (performance.now() - start) / 1000;
}

/** Runs two measurements in turn, swapping which goes first. Returns the two lists of results. */
export async function alternate(pairs, first, second) {
  const results = [[], []];
  for (let pair = 0; pair < pairs; pair++) {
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
