// The search runs in a web worker, which browsers refuse to load from file://. There, this class
// takes the place of Worker, and runs the same script in a hidden frame.
if (location.protocol === "file:") {
  window.Worker = class extends EventTarget {
    constructor(url) {
      super();
      this.frame = document.createElement("iframe");
      this.frame.hidden = true;
      this.frame.srcdoc = "<!doctype html>";
      // This resolves to the frame's window, once the script has run in it.
      this.scope = new Promise((resolve) => {
        this.frame.onload = () => {
          const scope = this.frame.contentWindow;
          scope.postMessage = (data) => this.emit(new MessageEvent("message", { data }));
          const script = scope.document.createElement("script");
          script.src = new URL(url, location.href);
          script.onload = () => resolve(scope);
          script.onerror = () => this.emit(new ErrorEvent("error"));
          scope.document.head.append(script);
        };
      });
      document.documentElement.append(this.frame);
    }

    emit(event) {
      this.dispatchEvent(event);
      this[`on${event.type}`]?.(event);
    }

    postMessage(message) {
      this.scope.then((scope) => {
        const data = scope.structuredClone(message);
        scope.dispatchEvent(new scope.MessageEvent("message", { data }));
      });
    }

    terminate() {
      this.frame.remove();
    }
  };
}
