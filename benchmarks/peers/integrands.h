/* The workloads' integrands, with the signature that both SciPy's quad and GSL take. */
#include <math.h>

double convolution(double t, void *data) {
    const double *p = (const double *)data, z = (p[0] - t) / p[3]; /* x, tau, beta, width */
    return exp(-pow(t / p[1], p[2]) - 0.5 * z * z);
}

double lorentz(double t, void *data) {
    const double *p = (const double *)data, z = (p[0] - t) / p[2]; /* x, rate, width */
    return exp(-p[1] * t) / (1 + z * z);
}

double lifetimes(double tau, void *data) {
    const double *p = (const double *)data, z = log(tau / p[1]) / p[2]; /* x, center, spread */
    return exp(-0.5 * z * z - p[0] / tau) / tau;
}

double nested(double y, void *data) {
    return log((exp(y) - 1) * *(const double *)data + 1) / y;
}

double latex(double u, void *data) {
    const double *p = (const double *)data, z = p[0] * (1 + p[1] * u), form = sin(z) - z * cos(z); /* q radius, spread */
    return 0.3989422804014327 * exp(-0.5 * u * u) * form * form;
}
