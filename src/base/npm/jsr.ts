import { splitSpec } from './names.js';

/** JSR's name for a package on its npm registry. */
export const jsrName = (name: string): string => `@jsr/${name.replace(/^@([^/]+)\//, '$1__')}`;

/** A `jsr:` dependency as the npm alias that Yarn and pnpm take it for. Any other stays as it is. */
export function withoutJsr(name: string, spec: string): string {
  if (!spec.startsWith('jsr:')) return spec;
  const [other, range = '*'] = spec.startsWith('jsr:@') ? splitSpec(spec.slice(4)) : [name, spec.slice(4)];
  return `npm:${jsrName(other)}@${range}`;
}
