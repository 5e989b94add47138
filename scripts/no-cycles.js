// An ESLint rule against import cycles. Published rules pass over type-only imports, which tangle files just as much.
import { existsSync, readFileSync } from 'node:fs';
import { dirname, relative, resolve } from 'node:path';
import ts from 'typescript';

const imports = new Map();

function importsOf(file) {
  if (!imports.has(file)) {
    const names = ts.preProcessFile(readFileSync(file, 'utf8')).importedFiles.map(({ fileName }) => fileName);
    const files = names.filter((name) => name.startsWith('.')).map((name) => resolve(dirname(file), name));
    imports.set(file, files.map((path) => path.replace(/\.js$/, '.ts')).filter(existsSync));
  }
  return imports.get(file);
}

/** The shortest chain of imports that leads from a file back to it. */
function cycleOf(start) {
  const chains = new Map([[start, [start]]]);
  for (const [file, chain] of chains) {
    for (const next of importsOf(file)) {
      if (next === start) return [...chain, start];
      if (!chains.has(next)) chains.set(next, [...chain, next]);
    }
  }
}

export const noCycles = {
  create: (context) => ({
    Program(node) {
      const cycle = cycleOf(context.filename)?.map((file) => relative(context.cwd, file));
      if (cycle) context.report({ node, message: `Import cycle: ${cycle.join(' → ')}` });
    },
  }),
};
