"""What an update costs: on a simulated ATmega328P, and in Python beside a plain Kalman step.

The plant has two lags and 20 samples of dead time. The first table needs Debian's `gcc-avr`,
`avr-libc` and `simavr`.
"""

import re
import shutil
import subprocess
import tempfile
import timeit
from pathlib import Path

import numpy as np
from common import options, show
from scipy import signal

from sparse_qsysid import QuantizedSparseSysID
from sparse_qsysid.lqg import tune_lqg
from sparse_qsysid.observer import Observer
from sparse_qsysid.pid import tune_pid

# Timer 1 counts every eighth cycle. Free memory is painted, to see how far the stack grew.
PROGRAM = """
#include <avr/io.h>
#include <avr/interrupt.h>
#include <avr/sleep.h>
#include "own.h"
extern uint8_t __bss_end;
static own_state s;
volatile float reading, result;
static void print(uint16_t n) {
    if (n > 9) print(n / 10);
    while (!(UCSR0A & 1 << UDRE0)) {}
    UDR0 = '0' + n % 10;
}
static void end_line(void) { while (!(UCSR0A & 1 << UDRE0)) {} UDR0 = '\\n'; }
static __attribute__((noinline)) void update(void) { UPDATE; }
int main(void) {
    uint16_t worst = 0, ticks;
    uint8_t *p, k;
    for (p = &__bss_end; p < (uint8_t *) SP - 4; p++) *p = 0xA5;
    UCSR0B = 1 << TXEN0;
    TCCR1B = 1 << CS11;
    own_init(&s);
    for (k = 0; k < 120; k++) {
        reading = 0.5f * (60 + k / 12);
        TCNT1 = 0;
        update();
        ticks = TCNT1;
        if (ticks > worst) worst = ticks;
    }
    for (p = &__bss_end; *p == 0xA5; p++) {}
    print(worst), end_line(), print(RAMEND - (uint16_t) p), end_line();
    cli(); sleep_enable(); sleep_cpu();
}
"""
CONTROL = "result = own_update(&s, 33, reading)"
OBSERVE = "result = own_update(&s, reading).output; own_predict(&s, 30)"


def fitted_model():
    rng = np.random.default_rng(0)
    u = np.repeat(rng.uniform(0, 100, 25), 120)
    denominator = np.poly(np.exp([-1 / 60, -1 / 10]))
    y = 20 + signal.lfilter(np.r_[np.zeros(21), denominator.sum() / 2], denominator, u)
    z = np.round(2 * y + 0.1 * rng.normal(size=len(u))) / 2
    return QuantizedSparseSysID(delay=21, max_order=2).fit([u], [z]).model_


def on_the_chip(header, update):
    with tempfile.TemporaryDirectory() as folder:

        def run(command):
            done = subprocess.run(
                command.split(), cwd=folder, capture_output=True, text=True, check=True, timeout=120
            )
            return re.sub(r"\x1b\[\d+m", "", done.stdout + done.stderr)

        Path(folder, "own.h").write_text(header, encoding="ascii")
        Path(folder, "main.c").write_text(PROGRAM.replace("UPDATE", update), encoding="ascii")
        run("avr-gcc -mmcu=atmega328p -std=gnu99 -Os main.c -o main.elf -lm")
        code, data, zeroed = map(int, run("avr-size main.elf").splitlines()[1].split()[:3])
        printed = run("simavr -m atmega328p -f 16000000 main.elf")
    ticks, stack = map(int, re.findall(r"^(\d+)\.*$", printed, re.MULTILINE))
    return {"flash, bytes": code + data, "RAM, bytes": data + zeroed + stack, "cycles": 8 * ticks}


def in_python(model, count):
    observer = Observer(model)
    A, B, C = np.eye(3) * 0.9, np.ones(3), np.ones(3)
    x, P, Q = np.zeros(3), np.eye(3), np.eye(3)

    def interval_step():
        observer.update(35.0)
        observer.predict(30.0)

    def kalman_step():
        nonlocal x, P
        gain = P @ C / (C @ P @ C + 0.1)
        x = A @ (x + gain * (35.0 - C @ x)) + B * 30.0
        P = A @ (P - np.outer(gain, C @ P)) @ A.T + Q

    own, plain = (min(timeit.repeat(x, number=count)) / count for x in (interval_step, kalman_step))
    return {
        "Observer, microseconds": 1e6 * own,
        "NumPy Kalman step": 1e6 * plain,
        "ratio": own / plain,
    }


if __name__ == "__main__":
    quick, model = options(__doc__).quick, fitted_model()
    if all(map(shutil.which, ["avr-gcc", "avr-size", "simavr"])):
        cases = {
            "PID": (tune_pid(model, "PID"), CONTROL),
            "observer": (Observer(model), OBSERVE),
            "LQG": (tune_lqg(model), CONTROL),
        }
        rows = [{"header": name} | on_the_chip(x.to_c("own"), c) for name, (x, c) in cases.items()]
        show("The whole program, and its slowest update", rows)
    else:
        print("\nSkipped the ATmega328P: install gcc-avr, avr-libc and simavr.")
    show("An update and a prediction in Python", [in_python(model, 100 if quick else 5000)])
