/** What every step of an image build is given. */
export interface BuildContext {
  /** Told of each slow step as it starts. A cached image reports nothing. */
  report: (line: string) => void;
  signal?: AbortSignal;
}
