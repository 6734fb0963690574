// The steps of charges/weights.py that pass over all points near an atom of a uniform grid.
#pragma once

#include <array>
#include <cmath>
#include <memory>

#include "arrays.hpp"

using Shape = std::array<Index, 3>;
using Bounds = std::array<std::array<Index, 2>, 3>;
using Triple = std::array<double, 3>;

// Successive points of a line, which follow each other in the atom's box and in the cell.
struct Run {
    int32_t place;
    int32_t index;
    int32_t length;
    double first_z;
    double constant;
    double slope;
};

// log n = height - decay · r² within a radius. The centre and the metric are in steps of the grid.
class ModelDensity {
  public:
    ModelDensity(Shape shape_c, Bounds bounds_c, Triple centre_c, std::array<Triple, 3> metric_cc,
                 double radius, double height, double decay)
        : shape_c_(shape_c),
          bounds_c_(bounds_c),
          centre_c_(centre_c),
          metric_cc_(metric_cc),
          radius2_(radius * radius),
          height_(height),
          decay_(decay) {}

    // Enter it among the largest so far.
    void raise(Array<double> largest) const {
        require_shape(largest, {shape_c_[0] * shape_c_[1] * shape_c_[2]});
        double* all_largest = largest.mutable_data();
        each_run([all_largest, *this](Run run) {
            double* __restrict largest_p = all_largest + run.index;
            for (int32_t p = 0; p < run.length; p++) {
                const double found = logarithm(run, p);
                largest_p[p] = found > largest_p[p] ? found : largest_p[p];
            }
        });
    }

    // Where log n less the largest is above the `floor`: place in the box, index, and that number.
    py::tuple counted(const Array<double>& largest, double floor) const {
        require_shape(largest, {shape_c_[0] * shape_c_[1] * shape_c_[2]});
        const Index most = length(0) * length(1) * length(2) + 1;
        const std::unique_ptr<int32_t[]> place_p(new int32_t[most]);
        const std::unique_ptr<int32_t[]> index_p(new int32_t[most]);
        const std::unique_ptr<double[]> relative_p(new double[most]);
        std::vector<double> line_p(length(2));
        Index count = 0;
        each_run([&, *this](Run run) {
            const double* __restrict largest_p = largest.data() + run.index;
            double* __restrict run_p = line_p.data();
            for (int32_t p = 0; p < run.length; p++) run_p[p] = logarithm(run, p) - largest_p[p];
            for (int32_t p = 0; p < run.length; p++) {  // without a branch, which would be missed
                place_p[count] = run.place + p;
                index_p[count] = run.index + p;
                relative_p[count] = run_p[p];
                count += run_p[p] > floor;
            }
        });
        return py::make_tuple(copied(place_p.get(), count), copied(index_p.get(), count),
                              copied(relative_p.get(), count));
    }

  private:
    Index length(int c) const { return std::max<Index>(bounds_c_[c][1] - bounds_c_[c][0], 0); }

    double logarithm(const Run& run, int32_t p) const {
        const double z = run.first_z + p;
        return height_ - decay_ * std::abs(run.constant + (run.slope + metric_cc_[2][2] * z) * z);
    }

    template <class Use>
    void each_run(Use use) const {
        std::array<std::vector<int32_t>, 3> wrapped;
        for (int c = 0; c < 3; c++) {
            for (Index i = bounds_c_[c][0]; i < bounds_c_[c][1]; i++) {
                wrapped[c].push_back((i % shape_c_[c] + shape_c_[c]) % shape_c_[c]);
            }
        }
        const double first_z = bounds_c_[2][0] - centre_c_[2];
        const double zz = metric_cc_[2][2];
        for (Index i = 0; i < length(0); i++) {
            const double x = bounds_c_[0][0] + i - centre_c_[0];
            for (Index j = 0; j < length(1); j++) {
                // Along a line, r² is a parabola.
                const double y = bounds_c_[1][0] + j - centre_c_[1];
                const double constant = metric_cc_[0][0] * x * x +
                                        (2 * metric_cc_[0][1] * x + metric_cc_[1][1] * y) * y;
                const double slope = 2 * (metric_cc_[0][2] * x + metric_cc_[1][2] * y);
                const double vertex = -slope / (2 * zz);
                const double half2 = vertex * vertex - (constant - radius2_) / zz;
                if (!(half2 > 0)) continue;
                const double half = std::sqrt(half2);
                Index k = std::max<Index>(0, std::floor(vertex - half - first_z) + 1);
                const Index stop = std::min<Index>(length(2), std::ceil(vertex + half - first_z));
                const Index line = (wrapped[0][i] * shape_c_[1] + wrapped[1][j]) * shape_c_[2];
                while (k < stop) {
                    const int32_t place = (i * length(1) + j) * length(2) + k;
                    const int32_t index = line + wrapped[2][k];
                    const int32_t n_points = std::min(stop - k, shape_c_[2] - wrapped[2][k]);
                    use(Run{place, index, n_points, first_z + k, constant, slope});
                    k += n_points;
                }
            }
        }
    }

    Shape shape_c_;
    Bounds bounds_c_;
    Triple centre_c_;
    std::array<Triple, 3> metric_cc_;
    double radius2_;
    double height_;
    double decay_;
};
