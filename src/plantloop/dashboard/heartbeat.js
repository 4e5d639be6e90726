// Acknowledges each frame, and marks the page stale when frames stop. This must run in the
// browser: a dashboard process that has died or frozen cannot say so.
export default {
  template: "<span hidden></span>",
  props: { frame: Number, staleSeconds: Number, freshSeconds: Number, title: String },
  mounted() {
    this.beat();
    this.probe = setInterval(this.checkLogin, 2000);
    // NiceGUI reloads the page when a reconnection times out, which would leave the browser's
    // error page in its place, for good.
    this.$nextTick(() => window.socket?.io.timeout(false).reconnectionDelayMax(1000));
  },
  unmounted() {
    this.timers.forEach(clearTimeout);
    clearInterval(this.probe);
  },
  watch: {
    // No timer sends this, since browsers slow the timers of a tab in the background.
    frame(frame) {
      this.beat();
      this.$emit("shown", frame);
    },
  },
  methods: {
    beat() {
      const marks = document.body.classList;
      const markAfter = (mark, seconds) =>
        setTimeout(() => {
          marks.add(mark);
          if (this.freshSeconds != null) document.title = `STALE · ${this.title}`;
        }, 1000 * seconds);
      marks.remove("cut-off", "stale");
      if (this.title) document.title = this.title;
      this.timers?.forEach(clearTimeout);
      this.timers = [markAfter("cut-off", this.staleSeconds)];
      if (this.freshSeconds != null) this.timers.push(markAfter("stale", this.freshSeconds));
    },
    async checkLogin() {
      if (!document.body.classList.contains("cut-off")) return;
      const reply = await fetch("/_alive", { signal: AbortSignal.timeout(1500) }).catch(() => null);
      if (reply?.status === 401) location.reload();
    },
  },
};
