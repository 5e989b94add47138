/** The managers that `tufguard <manager>` runs. */
export const WRAPPED = ['npm', 'npx', 'pnpm', 'yarn', 'bun', 'deno'];
