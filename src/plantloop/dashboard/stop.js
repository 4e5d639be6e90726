// The stop button. It uses a request of its own, not the page's socket: that may be down, would
// queue the click silently, and could not report a missing answer.
const TIMEOUT_MS = 3000;

export default {
  template: `
    <div>
      <button class="stop" :disabled="viewOnly" @click="stop">STOP</button>
      <div v-if="outcome" class="stop-outcome banner" :class="outcome.tone" role="alert">
        <span>{{ outcome.text }}</span>
        <button class="action" @click="outcome = null">Close</button>
      </div>
    </div>`,
  props: { viewOnly: Boolean, tripped: Boolean, unconfirmed: Object },
  data: () => ({ outcome: null, attempts: 0 }),
  watch: {
    // After a reset, "stopped" is no longer true. A failure stays until it is closed.
    tripped(tripped) {
      if (!tripped && this.outcome?.tone === "normal") this.outcome = null;
    },
  },
  methods: {
    async stop() {
      const attempt = ++this.attempts;
      this.outcome = { tone: "warning", text: "Stop sent, not yet confirmed…" };
      const outcome = await fetch("/_stop", { method: "POST", signal: AbortSignal.timeout(TIMEOUT_MS) })
        .then((reply) => (reply.ok ? reply.json() : this.unconfirmed))
        .catch(() => this.unconfirmed);
      if (attempt === this.attempts) this.outcome = outcome;
    },
  },
};
