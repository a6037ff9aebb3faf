// The algebra of second-order cones and Hermitian blocks. Each kind offers the same operations on its rows:
//
//     invert           x⁻¹ in the cone's Jordan algebra
//     subtract_triple  out −= {a, v, b}, the Jordan triple product; for matrices, (A·V·B + B·V·A) / 2
//     weights          the matrix of v ↦ {z, v, s⁻¹}, which scales the HKM direction (Helmberg et al., 1996)
//     margin           positive exactly if x + step·dx lies strictly inside the cone
//     add_identity     x += amount·1
#pragma once

#include <array>
#include <type_traits>
#include <vector>

#include "lanes.hpp"

namespace sbb {

// (t, v) with ‖v‖ ≤ t. SIZE is the number of rows, or 0 if that is known only at run time.
template <class T, int SIZE>
class SecondOrderCone {
  public:
    explicit SecondOrderCone(int size) : size_(size) {}

    void invert(const T* x, T* out) const {
        const T scale = 1.0 / reflected_product(x, x);
        out[0] = x[0] * scale;
        for (int i = 1; i < size(); i++) out[i] = -x[i] * scale;
    }

    void subtract_triple(const T* a, const T* v, const T* b, T* out) const {
        T along_a{};
        T along_b{};
        for (int i = 0; i < size(); i++) {
            along_a += a[i] * v[i];
            along_b += b[i] * v[i];
        }
        const T reflected = reflected_product(a, b);
        out[0] -= along_a * b[0] + along_b * a[0] - reflected * v[0];
        for (int i = 1; i < size(); i++) out[i] -= along_a * b[i] + along_b * a[i] + reflected * v[i];
    }

    void weights(const T* z, const T* inverse, T* out) const {
        const T reflected = reflected_product(z, inverse);
        for (int i = 0; i < size(); i++) {
            for (int j = 0; j < size(); j++) out[i * size() + j] = z[i] * inverse[j] + z[j] * inverse[i];
            out[i * size() + i] += i == 0 ? -reflected : reflected;
        }
    }

    [[nodiscard]] T margin(const T* x, const T* dx, T step) const {
        const T head = x[0] + step * dx[0];
        T determinant = head * head;
        for (int i = 1; i < size(); i++) determinant -= (x[i] + step * dx[i]) * (x[i] + step * dx[i]);
        return lesser_of(head, determinant);
    }

    void add_identity(T* x, T amount) const { x[0] += amount; }

  private:
    [[nodiscard]] int size() const { return SIZE > 0 ? SIZE : size_; }

    [[nodiscard]] T reflected_product(const T* a, const T* b) const {
        T sum = a[0] * b[0];
        for (int i = 1; i < size(); i++) sum -= a[i] * b[i];
        return sum;
    }

    int size_;
};

template <class T>
struct Complex {
    T re;
    T im;

    [[nodiscard]] Complex conjugate() const { return {re, -im}; }
    Complex operator*(const Complex& b) const { return {re * b.re - im * b.im, re * b.im + im * b.re}; }
    Complex operator*(const T& b) const { return {re * b, im * b}; }

    void add_product(const Complex& a, const Complex& b) {
        re = re + a.re * b.re - a.im * b.im;
        im = im + a.re * b.im + a.im * b.re;
    }

    // Subtracts a·conj(b).
    void subtract_outer(const Complex& a, const Complex& b) {
        re = re - a.re * b.re - a.im * b.im;
        im = im - a.im * b.re + a.re * b.im;
    }
};

// S ⪰ 0. Row i·k + j holds S[i][i] if i = j, √2·Re S[i][j] if i > j, and √2·Im S[j][i] if i < j.
// ORDER is k, or 0 if that is known only at run time. Small known orders compile to straight code.
template <class T, int ORDER>
class HermitianCone {
  public:
    explicit HermitianCone(int order) : order_(order) {}

    void invert(const T* x, T* out) const {
        const int k = order();
        Matrix lower = unpacked(x);
        decompose(lower);
        Matrix inverse = matrix();  // of L, conjugated and transposed
        for (int j = 0; j < k; j++) {
            inverse[j * k + j] = {splat<T>(1), T{}};
            for (int i = j + 1; i < k; i++) {
                Complex<T> sum{};
                for (int l = j; l < i; l++) sum.subtract_outer(inverse[j * k + l], lower[i * k + l]);
                inverse[j * k + i] = sum;
            }
        }
        for (int i = 0; i < k; i++) {
            for (int j = 0; j <= i; j++) {
                Complex<T> sum{};
                for (int l = i; l < k; l++) {
                    sum.subtract_outer(inverse[i * k + l] * lower[l * k + l].re, inverse[j * k + l]);
                }
                out[j * k + i] = sum.im * -ROOT_2;
                out[i * k + j] = sum.re * (i == j ? -1 : -ROOT_2);
            }
        }
    }

    void subtract_triple(const T* a, const T* v, const T* b, T* out) const {
        const int k = order();
        const Matrix whole = product(product(unpacked(a), unpacked(v)), unpacked(b));
        for (int i = 0; i < k; i++) {
            out[i * k + i] -= whole[i * k + i].re;
            for (int j = 0; j < i; j++) {
                out[i * k + j] -= (whole[i * k + j].re + whole[j * k + i].re) * ROOT_HALF;
                out[j * k + i] -= (whole[i * k + j].im - whole[j * k + i].im) * ROOT_HALF;
            }
        }
    }

    // Entry (r, r') is Re tr(E_r·Z·E_r'·S⁻¹), where E_r is the matrix that row r stands for.
    void weights(const T* z_rows, const T* inverse_rows, T* out) const {
        const int k = order();
        const Matrix z = unpacked(z_rows);
        const Matrix y = unpacked(inverse_rows);
        const auto put = [&](int one, int other, T value) {
            out[one * k * k + other] = out[other * k * k + one] = value;
        };
        for (int i = 0; i < k; i++) {
            for (int u = 0; u <= i; u++) put(i * k + i, u * k + u, (z[i * k + u] * y[u * k + i]).re);
            for (int u = 0; u < k; u++) {
                for (int v = 0; v < u; v++) {
                    const Complex<T> along = z[i * k + u] * y[v * k + i];
                    const Complex<T> against = z[i * k + v] * y[u * k + i];
                    put(i * k + i, u * k + v, (along.re + against.re) * ROOT_HALF);
                    put(i * k + i, v * k + u, (against.im - along.im) * ROOT_HALF);
                }
            }
            for (int j = 0; j < i; j++) {
                for (int u = 1; u <= i; u++) {
                    for (int v = 0, end = u < i ? u : j + 1; v < end; v++) {
                        Complex<T> along = z[j * k + u] * y[v * k + i];
                        along.add_product(z[v * k + i], y[j * k + u]);
                        Complex<T> against = z[j * k + v] * y[u * k + i];
                        against.add_product(z[u * k + i], y[j * k + v]);
                        put(i * k + j, u * k + v, (along.re + against.re) * 0.5);
                        put(i * k + j, v * k + u, (against.im - along.im) * 0.5);
                        put(j * k + i, u * k + v, (along.im + against.im) * -0.5);
                        put(j * k + i, v * k + u, (against.re - along.re) * 0.5);
                    }
                }
            }
        }
    }

    [[nodiscard]] T margin(const T* x, const T* dx, T step) const {
        const int k = order();
        Matrix lower = matrix();
        const auto row = [&](int index) { return x[index] + step * dx[index]; };
        for (int i = 0; i < k; i++) {
            lower[i * k + i] = {row(i * k + i) * ROOT_2, T{}};  // all of S times √2, which is less work
            for (int j = 0; j < i; j++) lower[i * k + j] = {row(i * k + j), row(j * k + i)};
        }
        return decompose(lower);
    }

    void add_identity(T* x, T amount) const {
        for (int i = 0; i < order(); i++) x[i * order() + i] += amount;
    }

  private:
    static constexpr double ROOT_2 = 1.4142135623730951;
    static constexpr double ROOT_HALF = 0.7071067811865476;
    using Matrix = std::conditional_t<(ORDER > 0), std::array<Complex<T>, ORDER * ORDER>, std::vector<Complex<T>>>;

    [[nodiscard]] int order() const { return ORDER > 0 ? ORDER : order_; }

    [[nodiscard]] Matrix matrix() const {
        if constexpr (ORDER > 0) {
            Matrix unset;  // callers write each entry before they read it, and clearing would cost time
            return unset;
        } else {
            return Matrix(order() * order());
        }
    }

    [[nodiscard]] Matrix unpacked(const T* rows) const {
        const int k = order();
        Matrix out = matrix();
        for (int i = 0; i < k; i++) {
            out[i * k + i] = {rows[i * k + i], T{}};
            for (int j = 0; j < i; j++) {
                out[i * k + j] = {rows[i * k + j] * ROOT_HALF, rows[j * k + i] * ROOT_HALF};
                out[j * k + i] = out[i * k + j].conjugate();
            }
        }
        return out;
    }

    [[nodiscard]] Matrix product(const Matrix& a, const Matrix& b) const {
        Matrix out = matrix();
        for (int i = 0; i < order(); i++) {
            int j = 0;
            for (; j + 4 <= order(); j += 4) multiply_columns<4>(&a[i * order()], &b[j], &out[i * order() + j]);
            for (; j < order(); j++) multiply_columns<1>(&a[i * order()], &b[j], &out[i * order() + j]);
        }
        return out;
    }

    // Several sums at once, so that none waits for the last addition to finish.
    template <int COLUMNS>
    void multiply_columns(const Complex<T>* row, const Complex<T>* columns, Complex<T>* out) const {
        Complex<T> sum[COLUMNS];
        for (int j = 0; j < COLUMNS; j++) sum[j] = row[0] * columns[j];
        for (int l = 1; l < order(); l++) {
            for (int j = 0; j < COLUMNS; j++) sum[j].add_product(row[l], columns[l * order() + j]);
        }
        for (int j = 0; j < COLUMNS; j++) out[j] = sum[j];
    }

    // L·D·Lᴴ in place: L under the diagonal, 1 / D on it, and L·D above it. Returns the least of D.
    T decompose(Matrix& m) const {
        const int k = order();
        T least = splat<T>(1);
        for (int j = 0; j < k; j++) {
            const T pivot = m[j * k + j].re;
            least = lesser_of(least, pivot);
            const T reciprocal = m[j * k + j].re = 1.0 / pivot;
            for (int i = j + 1; i < k; i++) {
                m[j * k + i] = m[i * k + j];
                const Complex<T> factor = m[i * k + j] = m[i * k + j] * reciprocal;
                for (int l = j + 1; l <= i; l++) m[i * k + l].subtract_outer(factor, m[j * k + l]);
            }
        }
        return least;
    }

    int order_;
};

// Calls `action` with the cone of the given kind, compiled for its order where that is a common one.
template <class T, class Action>
void with_cone(bool hermitian, int order, Action&& action) {
    if (!hermitian) {
        if (order == 3) return action(SecondOrderCone<T, 3>(order));
        if (order == 4) return action(SecondOrderCone<T, 4>(order));
        return action(SecondOrderCone<T, 0>(order));
    }
    if (order == 3) return action(HermitianCone<T, 3>(order));
    if (order == 4) return action(HermitianCone<T, 4>(order));
    if (order == 5) return action(HermitianCone<T, 5>(order));
    return action(HermitianCone<T, 0>(order));
}

}  // namespace sbb
