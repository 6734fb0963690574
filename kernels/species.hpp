// The functions of one kind of atom, as `TabulatedSpecies` of orbitals/basis.py defines them.
#pragma once

#include <cmath>

#include "lanes.hpp"

constexpr int LARGEST_DEGREE = 4;

// The recursion of `solid_harmonics` in crystal/harmonics.py. S_lm is at l (l + 1) + m.
class Harmonics {
  public:
    static constexpr int SIZE = (LARGEST_DEGREE + 1) * (LARGEST_DEGREE + 1);

    explicit Harmonics(int lmax) : lmax_(lmax) {
        if (lmax > LARGEST_DEGREE) throw std::invalid_argument("the degree is too large");
        for (int l = 1; l < lmax; l++) {
            edge_[l] = std::sqrt((2.0 * l + 1) / (2 * l + 2));
            for (int m = -l; m <= l; m++) {
                const double norm = std::sqrt((l + 1.0) * (l + 1) - m * m);
                of_last_[at(l, m)] = (2 * l + 1) / norm;
                of_before_[at(l, m)] = std::sqrt(l * l - m * m) / norm;
            }
        }
    }

    void evaluate(Lanes x, Lanes y, Lanes z, Lanes r2, Lanes* s_L) const {
        s_L[0] = Lanes{} + 1;
        s_L[1] = y;
        s_L[2] = z;
        s_L[3] = x;
        for (int l = 1; l < lmax_; l++) {
            const Lanes sine = s_L[at(l, -l)];
            const Lanes cosine = s_L[at(l, l)];
            s_L[at(l + 1, -l - 1)] = edge_[l] * (y * cosine + x * sine);
            s_L[at(l + 1, l + 1)] = edge_[l] * (x * cosine - y * sine);
            for (int m = -l; m <= l; m++) {
                Lanes value = of_last_[at(l, m)] * z * s_L[at(l, m)];
                if (std::abs(m) < l) value -= of_before_[at(l, m)] * r2 * s_L[at(l - 1, m)];
                s_L[at(l + 1, m)] = value;
            }
        }
    }

  private:
    static constexpr int at(int l, int m) { return l * (l + 1) + m; }

    int lmax_;
    float edge_[LARGEST_DEGREE] = {};
    float of_last_[SIZE] = {};
    float of_before_[SIZE] = {};
};

class Species {
  public:
    // `table_jxs` has the intercept and the slope of each shell j at each step in r². The last is
    // 0.
    Species(std::vector<int> degrees, double cutoff, const Array<float>& table_jxs)
        : cutoff2(cutoff * cutoff), degrees_(degrees), harmonics_(largest(degrees)) {
        require_shape(table_jxs, {static_cast<Index>(degrees.size()), ANY, 2});
        last_step_ = table_jxs.shape(1) - 1;
        n_pairs_ = ceil_div(degrees.size(), 2);
        table_xy_.resize((last_step_ + 1) * n_pairs_);
        for (size_t j = 0; j < degrees.size(); j++) {
            for (int x = 0; x <= last_step_; x++) {
                Quad& pair = table_xy_[x * n_pairs_ + j / 2];
                for (int s = 0; s < 2; s++) pair[2 * (j % 2) + s] = *table_jxs.data(j, x, s);
            }
        }
        steps_per_r2_ = last_step_ / (cutoff * cutoff);
        for (int degree : degrees) size += 2 * degree + 1;
    }

    // Times a factor, at positions relative to the atom.
    void evaluate(Lanes x, Lanes y, Lanes z, Lanes factor, Lanes* out_M) const {
        const Lanes r2 = x * x + y * y + z * z;
        const Lanes steps = r2 * steps_per_r2_;
        const IntLanes index = table_index(steps, last_step_) * n_pairs_;
        Lanes s_L[Harmonics::SIZE];
        harmonics_.evaluate(x, y, z, r2, s_L);

        std::array<Lanes, 2> radial_j;
        for (size_t j = 0; j < degrees_.size(); j++) {
            if (j % 2 == 0) radial_j = interpolated(&table_xy_[j / 2], index, steps);
            const Lanes radial = radial_j[j % 2] * factor;
            for (int L = degrees_[j] * degrees_[j]; L <= degrees_[j] * (degrees_[j] + 2); L++) {
                *out_M++ = radial * s_L[L];
            }
        }
    }

    const float cutoff2;
    int size = 0;

  private:
    static int largest(const std::vector<int>& degrees) {
        int lmax = 0;
        for (int degree : degrees) lmax = std::max(lmax, degree);
        return lmax;
    }

    static std::array<Lanes, 2> interpolated(const Quad* table, IntLanes index, Lanes steps) {
        const auto [intercept, slope, next_intercept, next_slope] = gathered(table, index);
        return {intercept + slope * steps, next_intercept + next_slope * steps};
    }

    std::vector<int> degrees_;
    Harmonics harmonics_;
    std::vector<Quad> table_xy_;  // at each step, the intercepts and slopes of pairs y of shells
    int n_pairs_;
    int last_step_;
    float steps_per_r2_;
};

// Σ_p importance_p times a bound on Σ_μ f_μ² there, for each site. The bounds are a table in r².
inline Array<float> bounded_norms(const Array<float>& envelope_kx, float steps_per_r2,
                                  const Array<Index>& kind_a, const Array<float>& sites_av,
                                  const Array<float>& points_vp, const Array<float>& importance_p) {
    const Index n_sites = kind_a.size();
    const Index n_points = importance_p.size();
    require_shape(envelope_kx, {ANY, ANY});
    require_shape(sites_av, {n_sites, 3});
    require_shape(points_vp, {3, n_points});
    require_below(kind_a, envelope_kx.shape(0));
    const int n_steps = envelope_kx.shape(1);

    std::vector<Lanes> total_a(n_sites);
    for (Index p = 0; p < n_points; p += WIDTH) {
        const Lanes importance = load(importance_p.data() + p, n_points - p);
        Lanes point_v[3];
        for (int v = 0; v < 3; v++)
            point_v[v] = load(points_vp.data() + v * n_points + p, n_points - p);
        for (Index a = 0; a < n_sites; a++) {
            const float* site_v = sites_av.data() + 3 * a;
            const Lanes x = point_v[0] - site_v[0];
            const Lanes y = point_v[1] - site_v[1];
            const Lanes z = point_v[2] - site_v[2];
            const IntLanes index = table_index((x * x + y * y + z * z) * steps_per_r2, n_steps - 1);
            const float* envelope_x = envelope_kx.data() + kind_a.data()[a] * n_steps;
            Lanes bound;
            for (int lane = 0; lane < WIDTH; lane++) bound[lane] = envelope_x[index[lane]];
            total_a[a] += bound * importance;
        }
    }
    Array<float> norm_a(n_sites);
    std::transform(total_a.begin(), total_a.end(), norm_a.mutable_data(), sum);
    return norm_a;
}
