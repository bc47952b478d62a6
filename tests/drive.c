/* Makes the calls that the standard input lists, and prints the state after each.
 *
 *     i t x0 P0    init          s t y u      step
 *     h spacing    set it        r t y u R    step with the sample's own R
 */
#include "estimator.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* On the heap and of the exact size, so that the sanitizer sees any read past the end. */
static REAL *numbers(int count)
{
    REAL *values = count ? malloc(count * sizeof(REAL)) : NULL;
    for (int i = 0; i < count; ++i) {
        double value;
        if (scanf("%lf", &value) != 1) exit(2);
        values[i] = (REAL)value;
    }
    return values;
}

#define SHOW(array) \
    printf("|");    \
    for (size_t i = 0; i < sizeof array / sizeof *array; ++i) printf(" %.17g", (double)array[i])

int main(void)
{
    static estimator_state s, before;
    for (char letter; scanf(" %c", &letter) == 1;) {
        const REAL t = *numbers(1);
        int code = 0, rejected = 0;
        memcpy(&before, &s, ESTIMATOR_STATE_BYTES);
        if (letter == 'h') {
            s.spacing = t;
            continue;
        }
        if (letter == 'i') {
            const REAL *x0 = numbers(ESTIMATOR_N_STATES);
            code = estimator_init(&s, t, x0, numbers(ESTIMATOR_N_ERRORS * ESTIMATOR_N_ERRORS));
        } else {
            const REAL *y = numbers(ESTIMATOR_N_OUTPUTS);
            const REAL *u = numbers(ESTIMATOR_N_INPUTS);
            if (letter == 's') code = estimator_step(&s, t, y, u);
#ifdef HAS_OWN_R
            else code = estimator_step_with_R(&s, t, y, u, numbers(ESTIMATOR_N_OUTPUTS * ESTIMATOR_N_OUTPUTS));
#endif
        }
#ifdef HAS_GATE
        rejected = s.rejected;
#endif
        printf("%d %d %.17g %d", code, memcmp(&before, &s, sizeof s) != 0, (double)s.t_fail, rejected);
        SHOW(s.x);
        SHOW(s.P);
        SHOW(s.z);
#ifdef HAS_INNOVATION
        SHOW(s.innovation);
#else
        printf("|");
#endif
        printf("\n");
    }
    return 0;
}
