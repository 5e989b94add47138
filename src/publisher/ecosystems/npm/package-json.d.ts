/** The part that we use of npm's own manifest reader, which ships no types. */
declare module '@npmcli/package-json' {
  export default class PackageJson {
    /** Its steps change the object in place. */
    fromContent(data: object): this;
    normalize(options: { steps: readonly string[] }): Promise<this>;
  }
}
