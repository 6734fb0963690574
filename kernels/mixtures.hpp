// Mixtures ψ_x = Σ_μ c_μx f_μ of the functions of a SparseBasis, and their charges.
#pragma once

#include "sparse_basis.hpp"

// A panel of columns x, at half of a group's points, fills the registers.
constexpr int PANEL_LANES = 3;
constexpr int PANEL = PANEL_LANES * WIDTH;
constexpr int HALF = WIDTH / 2;
// To pack a panel's columns one by one takes as long as to use it at this many points.
constexpr int PACKING_POINTS = 60;

// The `rows` of a table that belong to the functions.
class Coefficients {
  public:
    Coefficients(const SparseBasis& basis, const Array<float>& table_yx, const Array<Index>& rows) {
        require_shape(table_yx, {ANY, ANY});
        require_shape(rows, {basis.n_functions()});
        require_below(rows, table_yx.shape(0));
        n_columns = table_yx.shape(1);
        least_in_window =
            std::max<Index>(1, PANEL * basis.n_points / (basis.n_points + PACKING_POINTS));
        for (Index M = 0; M < rows.size(); M++) {
            row_M.push_back(table_yx.data() + rows.data()[M] * n_columns);
        }
    }

    // The first of `count` rising columns go to a panel [μ, x]. Returns the place x of each.
    // Where they lie close, all between them are copied too, which is quicker, and set to 0.
    std::vector<int> pack(const Index* columns, Index count, Lanes* panel_Mx) const {
        const Index first = columns[0];
        std::vector<int> places;
        for (Index x = 0; x < count && columns[x] < first + PANEL; x++)
            places.push_back(columns[x] - first);
        if (places.size() < least_in_window || first + PANEL > n_columns) {
            places.resize(std::min<Index>(PANEL, count));
            std::iota(places.begin(), places.end(), 0);
            std::fill_n(panel_Mx, PANEL_LANES * row_M.size(), Lanes{});
            for (const float* row : row_M) {
                for (int x : places) floats(panel_Mx)[x] = row[columns[x]];
                panel_Mx += PANEL_LANES;
            }
            return places;
        }
        Lanes kept_x[PANEL_LANES] = {};
        for (int x : places) floats(kept_x)[x] = 1;
        for (const float* row : row_M) {
            __builtin_prefetch(row + first + 2 * PANEL);
            __builtin_prefetch(row + first + 2 * PANEL + 2 * WIDTH);
            for (int x = 0; x < PANEL_LANES; x++)
                *panel_Mx++ = kept_x[x] * load(row + first + WIDTH * x);
        }
        return places;
    }

    size_t least_in_window;
    Index n_columns;
    std::vector<const float*> row_M;
};

// Calls `use(p, psi_x)` for each point, where p counts the lanes of all groups.
template <int LANES, class Use>
void each_point(const SparseBasis& basis, const Lanes* panel_Mx, Use use) {
    constexpr int POINTS = LANES == 1 ? WIDTH : HALF;
    const int* function_e = basis.function_e.data();
    for (Index first = 0; first < basis.n_points; first += POINTS) {
        const Index g = first / WIDTH;
        const float* value_ep = floats(basis.value_e.get()) + first % WIDTH;
        Lanes psi_px[POINTS][LANES] = {};
        const Index stop = basis.start_g[g + 1];
#pragma GCC unroll 2
        for (Index e = basis.start_g[g]; e < stop; e++) {
            const Lanes* c_x = panel_Mx + LANES * Index{function_e[e]};
            for (int p = 0; p < POINTS; p++) {
                for (int x = 0; x < LANES; x++) psi_px[p][x] += value_ep[WIDTH * e + p] * c_x[x];
            }
        }
#pragma GCC unroll 8
        for (int p = 0; p < POINTS; p++) {
            std::array<Lanes, LANES> psi_x;
            for (int x = 0; x < LANES; x++) psi_x[x] = psi_px[p][x];
            if (first + p < basis.n_points) use(first + p, psi_x);
        }
    }
}

// ψ for `LANES` lanes of columns x from the `first`.
template <int LANES>
void mix_columns(const SparseBasis& basis, const float* c_Mx, Index first, Index n_columns,
                 float* psi_px) {
    const Index rest = n_columns - first;
    const Buffer panel_Mx = buffer(basis.n_functions() * LANES);
    for (Index M = 0; M < basis.n_functions(); M++) {
        const float* c_x = c_Mx + M * n_columns + first;
        for (int x = 0; x < LANES; x++)
            panel_Mx[LANES * M + x] = load(c_x + WIDTH * x, rest - WIDTH * x);
    }
    each_point<LANES>(basis, panel_Mx.get(), [&](Index p, auto psi_x) {
        float* out_x = psi_px + basis.order[p] * n_columns + first;
        for (int x = 0; x < LANES; x++) store(out_x + WIDTH * x, psi_x[x], rest - WIDTH * x);
    });
}

// ψ as [p, x].
inline Array<float> mixtures(const SparseBasis& basis, const Array<float>& c_Mx) {
    constexpr std::array BY_LANES = {mix_columns<1>, mix_columns<2>, mix_columns<PANEL_LANES>};
    require_shape(c_Mx, {basis.n_functions(), ANY});
    const Index n_columns = c_Mx.shape(1);
    Array<float> psi_px({basis.n_points, n_columns});
    for (Index first = 0; first < n_columns; first += PANEL) {
        const Index n_lanes = std::min<Index>(ceil_div(n_columns - first, WIDTH), PANEL_LANES);
        BY_LANES[n_lanes - 1](basis, c_Mx.data(), first, n_columns, psi_px.mutable_data());
    }
    return psi_px;
}

// Σ_μ c_μx² Σ_p f_μ²: each column's charge without the overlaps.
inline Array<float> rough_charges(const SparseBasis& basis, const Array<float>& table_yx,
                                  const Array<Index>& rows) {
    const Coefficients c(basis, table_yx, rows);
    std::vector<Lanes> square_M(basis.n_functions());
    for (Index e = 0; e < basis.n_entries; e++) {
        square_M[basis.function_e[e]] += basis.value_e[e] * basis.value_e[e];
    }
    Array<float> charges = zeros<float>({c.n_columns});
    float* __restrict charge_x = charges.mutable_data();
    for (Index M = 0; M < basis.n_functions(); M++) {
        const float norm = sum(square_M[M]);
        const float* __restrict c_x = c.row_M[M];
        for (Index x = 0; x < c.n_columns; x++) charge_x[x] += norm * c_x[x] * c_x[x];
    }
    return charges;
}

// For some rising columns, Σ_p probe_zp ψ_xp² as [z, x]; and Σ_x ψ_xp² at each point.
inline py::tuple charges(const SparseBasis& basis, const Array<float>& table_yx,
                         const Array<Index>& rows, const Array<Index>& columns,
                         const Array<float>& probe_zp) {
    const Coefficients c(basis, table_yx, rows);
    require_below(columns, c.n_columns);
    const Index* end = columns.data() + columns.size();
    if (std::adjacent_find(columns.data(), end, std::greater_equal<Index>()) != end) {
        throw std::invalid_argument("the columns must rise");
    }
    require_shape(probe_zp, {ANY, basis.n_points});
    const Index n_probes = probe_zp.shape(0);
    const Index n_columns = columns.size();
    const Buffer probe_zg = buffer(n_probes * basis.n_groups);
    for (Index z = 0; z < n_probes; z++) {
        basis.gather(probe_zp.data() + z * basis.n_points, &probe_zg[z * basis.n_groups]);
    }

    Array<float> sums_zx({n_probes, n_columns});
    const Buffer panel_Mx = buffer(basis.n_functions() * PANEL_LANES);
    std::vector<Lanes> square_px(WIDTH * basis.n_groups * PANEL_LANES);
    std::vector<Lanes> total_p(basis.n_points);
    for (Index first = 0; first < n_columns;) {
        const std::vector<int> places =
            c.pack(columns.data() + first, n_columns - first, panel_Mx.get());
        each_point<PANEL_LANES>(basis, panel_Mx.get(), [&](Index p, auto psi_x) {
            const auto [a, b, c] = psi_x;
            Lanes* square_x = &square_px[PANEL_LANES * p];
            total_p[p] += (square_x[0] = a * a) + (square_x[1] = b * b) + (square_x[2] = c * c);
        });
        for (Index z = 0; z < n_probes; z++) {
            const float* probe_p = floats(&probe_zg[z * basis.n_groups]);
            Lanes sum_px[HALF][PANEL_LANES] = {};  // several, so that additions need not wait
            for (Index start = 0; start < basis.n_points; start += HALF) {
                for (int p = 0; p < HALF; p++) {
                    const Lanes* square_x = &square_px[PANEL_LANES * (start + p)];
                    for (int x = 0; x < PANEL_LANES; x++)
                        sum_px[p][x] += probe_p[start + p] * square_x[x];
                }
            }
            Lanes total_x[PANEL_LANES];
            for (int x = 0; x < PANEL_LANES; x++) {
                total_x[x] = (sum_px[0][x] + sum_px[1][x]) + (sum_px[2][x] + sum_px[3][x]);
            }
            float* out_x = sums_zx.mutable_data() + z * n_columns + first;
            for (int x : places) *out_x++ = floats(total_x)[x];
        }
        first += places.size();
    }
    Array<float> density_p(basis.n_points);
    float* density = density_p.mutable_data();
    for (Index p = 0; p < basis.n_points; p++) density[basis.order[p]] = sum(total_p[p]);
    return py::make_tuple(sums_zx, density_p);
}
