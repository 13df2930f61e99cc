// Ceres and GSL on the workloads. Both get exact derivatives, but for the shared parameters of an integral,
// which are differenced; and both get one block of residuals per dataset, which is their fastest form.
#include <ceres/ceres.h>
#include <gsl/gsl_errno.h>
#include <gsl/gsl_integration.h>
#include <gsl/gsl_multifit_nlinear.h>
#include <gsl/gsl_multilarge_nlinear.h>
#include <gsl/gsl_blas.h>

#include <string>
#include <vector>

#include "integrands.h"

struct Problem {  // as in compiled.py
    const char *name;
    long datasets, shared_count, local_count, first_is_fixed, threads;
    const long *offsets;
    const double *x, *x2, *y, *weight;
    double *shared, *local;
};

namespace {

double quad(double (*f)(double, void *), void *data, double a, double b, double rtol, int level) {
    thread_local gsl_integration_workspace *spaces[] = {gsl_integration_workspace_alloc(2000), gsl_integration_workspace_alloc(2000)};
    gsl_function function{f, data};
    double value, error;
    if (std::isinf(b)) gsl_integration_qagiu(&function, a, 0, rtol, 2000, spaces[level], &value, &error);
    else gsl_integration_qags(&function, a, b, 0, rtol, 2000, spaces[level], &value, &error);
    return value;
}

template <class F>
double outer(F f, double a, double b, double rtol) {
    return quad([](double t, void *data) { return (*static_cast<F *>(data))(t); }, &f, a, b, rtol, 1);
}

// What the amplitude multiplies.
double shape(const std::string &name, long dataset, double x, double x2, const double *p) {
    double data[] = {x, p[0], p[1], name == "convolution" ? p[2] : 0};
    if (name == "convolution") return quad(convolution, data, 0, x + 8, 1e-8, 0);
    if (name == "lorentz") return quad(lorentz, data, 0, INFINITY, 1e-8, 0);
    if (name == "lifetimes") return quad(lifetimes, data, 0, INFINITY, 1e-8, 0);
    if (name == "nested") {
        return outer([&](double t) {
            double factor = 1 + p[0] * p[1] * erf(t);
            return exp(-t) * quad(nested, &factor, 0, x / p[1], 1e-9, 0);
        }, 0, INFINITY, 1e-8) / x;
    }
    auto spheres = [&](double q) {
        double size[] = {q * p[0], p[1]};
        return 9 / (pow(q, 6) * pow(p[0], 3)) * quad(latex, size, -4, 4, 1e-10, 0);
    };
    if (dataset == 1) return outer([&](double w) { return spheres(hypot(x, x2 * w)); }, 0, 1, 1e-10);
    return outer([&](double v) { return 0.3989422804014327 * exp(-0.5 * v * v) * spheres(x + x2 * v); }, -2.5, 2.5, 1e-10) / erf(2.5 / sqrt(2));
}

template <class T>
T nist(int model, double x, double x2, const T *b) {
    switch (model) {  // in the order of compiled.py's list
    case 0: return b[0] * pow(b[1] + x, -1.0 / b[2]);
    case 1: return b[0] * (1.0 - exp(-b[1] * x));
    case 2: return exp(-b[0] * x) / (b[1] + b[2] * x);
    case 3: return b[0] * pow(x, b[1]);
    case 4: {
        const double a = 2 * M_PI * x;
        return b[0] + b[1] * cos(a / 12) + b[2] * sin(a / 12) + b[4] * cos(a / b[3]) + b[5] * sin(a / b[3]) + b[7] * cos(a / b[6]) + b[8] * sin(a / b[6]);
    }
    case 5: return b[0] / b[1] * exp(-0.5 * (x - b[2]) * (x - b[2]) / (b[1] * b[1]));
    case 6: return b[0] * exp(-b[1] * x) + b[2] * exp(-(x - b[3]) * (x - b[3]) / (b[4] * b[4])) + b[5] * exp(-(x - b[6]) * (x - b[6]) / (b[7] * b[7]));
    case 7: return (b[0] + x * (b[1] + x * (b[2] + x * b[3]))) / (1.0 + x * (b[4] + x * (b[5] + x * b[6])));
    case 8: return (b[0] + x * (b[1] + x * b[2])) / (1.0 + x * (b[3] + x * b[4]));
    case 9: return b[0] * exp(-b[1] * x) + b[2] * exp(-b[3] * x) + b[4] * exp(-b[5] * x);
    case 10: return b[0] * (x * x + x * b[1]) / (x * x + x * b[2] + b[3]);
    case 11: return b[0] * exp(b[1] / (x + b[2]));
    case 12: return b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]);
    case 13: return b[0] * (1.0 - pow(1.0 + b[1] * x / 2.0, -2.0));
    case 14: return b[0] * (1.0 - 1.0 / sqrt(1.0 + 2.0 * b[1] * x));
    case 15: return b[0] * b[1] * x / (1.0 + b[1] * x);
    case 16: return b[0] - b[1] * x * exp(-b[2] * x2);
    case 17: return b[0] / (1.0 + exp(b[1] - b[2] * x));
    case 18: return b[0] / pow(1.0 + exp(b[1] - b[2] * x), 1.0 / b[3]);
    default: return b[0] - b[1] * x - atan(b[2] / (x - b[3])) / M_PI;
    }
}

// The residuals of points [first, last) of a dataset and, where the pointers are set, their derivatives by rows.
void evaluate(const Problem &p, long dataset, long first, long last, const double *shared, const double *local, double *r, double *by_shared, double *by_local) {
    const std::string name = p.name;
    const long count = p.shared_count;
    const int kind = name == "many" ? -1 : name == "large" ? -2 : isdigit(name[0]) ? std::stoi(name) : -3;
    for (long i = first; i < last; ++i) {
        const double x = p.x[i], w = p.weight[i];
        double slopes[11], value;
        if (kind == -2) {
            value = shared[9] + shared[10] * x, slopes[9] = 1, slopes[10] = x;
            for (int k = 0; k < 9; k += 3) {
                const double z = (x - shared[k + 1]) / shared[k + 2];
                slopes[k] = exp(-0.5 * z * z), value += shared[k] * slopes[k];
                slopes[k + 1] = shared[k] * slopes[k] * z / shared[k + 2], slopes[k + 2] = slopes[k + 1] * z;
            }
        } else if (kind >= 0 && !by_shared) {
            value = nist(kind, x, p.x2[i], shared);
        } else if (kind >= 0) {
            ceres::Jet<double, 9> b[9];
            for (int k = 0; k < count; ++k) b[k] = ceres::Jet<double, 9>(shared[k], k);
            const auto jet = nist(kind, x, p.x2[i], b);
            value = jet.a, std::copy_n(jet.v.data(), 9, slopes);
        } else {
            const double unit = kind == -1 ? exp(-x / shared[0]) : shape(name, dataset, x, p.x2[i], shared);
            value = local[0] * unit + (p.local_count > 1 ? local[1] : 0);
            slopes[0] = local[0] * unit * x / (shared[0] * shared[0]);
            for (int k = 0; kind == -3 && by_shared && k < count; ++k) {
                std::vector<double> moved(shared, shared + count);
                moved[k] *= 1 + 1e-6;
                slopes[k] = local[0] * (shape(name, dataset, x, p.x2[i], moved.data()) - unit) / (moved[k] - shared[k]);
            }
            for (int k = 0; by_local && k < p.local_count; ++k) *by_local++ = w * (k ? 1 : unit);
        }
        *r++ = w * (value - p.y[i]);
        for (int k = 0; by_shared && k < count; ++k) *by_shared++ = w * slopes[k];
    }
}

constexpr long BLOCK = 4096;

struct Block : ceres::CostFunction {
    const Problem &p;
    long dataset, first, last;
    Block(const Problem &p, long dataset, long first, long last) : p(p), dataset(dataset), first(first), last(last) {
        set_num_residuals(last - first);
        mutable_parameter_block_sizes()->push_back(p.shared_count);
        if (p.local_count) mutable_parameter_block_sizes()->push_back(p.local_count);
    }
    bool Evaluate(const double *const *b, double *r, double **j) const override {
        evaluate(p, dataset, first, last, b[0], p.local_count ? b[1] : nullptr, r, j ? j[0] : nullptr, j && p.local_count ? j[1] : nullptr);
        return true;
    }
};

// For GSL: the shared parameters, then the local ones that are free.
const double *local_of(const Problem &p, const gsl_vector *v, long dataset) {
    return dataset < p.first_is_fixed ? p.local : v->data + p.shared_count + (dataset - p.first_is_fixed) * p.local_count;
}

int gsl_residuals(const gsl_vector *v, void *data, gsl_vector *r) {
    const auto &p = *static_cast<Problem *>(data);
    for (long d = 0; d < p.datasets; ++d) evaluate(p, d, p.offsets[d], p.offsets[d + 1], v->data, local_of(p, v, d), r->data + p.offsets[d], nullptr, nullptr);
    return GSL_SUCCESS;
}

int gsl_jacobian(const gsl_vector *v, void *data, gsl_matrix *j) {
    const auto &p = *static_cast<Problem *>(data);
    gsl_matrix_set_zero(j);
    for (long d = 0; d < p.datasets; ++d) {
        for (long i = p.offsets[d]; i < p.offsets[d + 1]; ++i) {
            double r, *row = gsl_matrix_ptr(j, i, 0);
            evaluate(p, d, i, i + 1, v->data, local_of(p, v, d), &r, row, d < p.first_is_fixed ? nullptr : row + (local_of(p, v, d) - v->data));
        }
    }
    return GSL_SUCCESS;
}

int gsl_products(CBLAS_TRANSPOSE_t transposed, const gsl_vector *v, const gsl_vector *u, void *data, gsl_vector *out, gsl_matrix *normal) {
    const auto &p = *static_cast<Problem *>(data);
    std::vector<double> r(BLOCK), rows(BLOCK * p.shared_count);
    for (long first = 0; first < p.offsets[1]; first += BLOCK) {
        const long count = std::min(BLOCK, p.offsets[1] - first), n = p.shared_count;
        evaluate(p, 0, first, first + count, v->data, nullptr, r.data(), rows.data(), nullptr);
        if (out && transposed == CblasTrans) cblas_dgemv(CblasRowMajor, CblasTrans, count, n, 1, rows.data(), n, u->data + first, 1, first > 0, out->data, 1);
        if (out && transposed != CblasTrans) cblas_dgemv(CblasRowMajor, CblasNoTrans, count, n, 1, rows.data(), n, u->data, 1, 0, out->data + first, 1);
        if (normal) cblas_dsyrk(CblasRowMajor, CblasLower, CblasTrans, n, count, 1, rows.data(), n, first > 0, normal->data, normal->tda);
    }
    return GSL_SUCCESS;
}

}  // namespace

extern "C" double fit_with_ceres(Problem *problem) {
    const Problem &p = *problem;
    gsl_set_error_handler_off();
    ceres::Problem whole;
    ceres::Solver::Options options;
    for (long d = 0; d < p.datasets; ++d) {
        for (long first = p.offsets[d]; first < p.offsets[d + 1]; first += BLOCK) {
            auto *block = new Block(p, d, first, std::min(first + BLOCK, p.offsets[d + 1]));
            if (p.local_count) whole.AddResidualBlock(block, nullptr, p.shared, p.local + d * p.local_count);
            else whole.AddResidualBlock(block, nullptr, p.shared);
        }
    }
    if (p.first_is_fixed) whole.SetParameterBlockConstant(p.local);
    options.linear_solver_type = p.local_count ? ceres::DENSE_SCHUR : p.offsets[1] > BLOCK ? ceres::DENSE_NORMAL_CHOLESKY : ceres::DENSE_QR;
    options.function_tolerance = 1e-9, options.gradient_tolerance = 0, options.max_num_iterations = 2000;
    options.num_threads = p.threads, options.logging_type = ceres::SILENT;
    ceres::Solver::Summary summary;
    ceres::Solve(options, &whole, &summary);
    return 2 * summary.final_cost;
}

extern "C" double fit_with_gsl(Problem *problem) {
    const Problem &p = *problem;
    gsl_set_error_handler_off();
    std::vector<double> start(p.shared, p.shared + p.shared_count);
    start.insert(start.end(), p.local + p.first_is_fixed * p.local_count, p.local + p.datasets * p.local_count);
    const auto view = gsl_vector_view_array(start.data(), start.size());
    const size_t points = p.offsets[p.datasets];
    int why;
    double norm;
    if (std::string(p.name) == "large") {
        auto settings = gsl_multilarge_nlinear_default_parameters();
        gsl_multilarge_nlinear_fdf functions{gsl_residuals, gsl_products, nullptr, points, start.size(), problem};
        auto *space = gsl_multilarge_nlinear_alloc(gsl_multilarge_nlinear_trust, &settings, points, start.size());
        gsl_multilarge_nlinear_init(&view.vector, &functions, space);
        gsl_multilarge_nlinear_driver(2000, 1e-6, 1e-8, 0, nullptr, nullptr, &why, space);
        norm = gsl_blas_dnrm2(gsl_multilarge_nlinear_residual(space));
        gsl_multilarge_nlinear_free(space);
    } else {
        auto settings = gsl_multifit_nlinear_default_parameters();
        if (p.local_count) settings.solver = gsl_multifit_nlinear_solver_cholesky;
        gsl_multifit_nlinear_fdf functions{gsl_residuals, gsl_jacobian, nullptr, points, start.size(), problem};
        auto *space = gsl_multifit_nlinear_alloc(gsl_multifit_nlinear_trust, &settings, points, start.size());
        gsl_multifit_nlinear_init(&view.vector, &functions, space);
        gsl_multifit_nlinear_driver(2000, p.local_count ? 1e-5 : 1e-8, 0, 0, nullptr, nullptr, &why, space);
        norm = gsl_blas_dnrm2(gsl_multifit_nlinear_residual(space));
        gsl_multifit_nlinear_free(space);
    }
    return norm * norm;
}
